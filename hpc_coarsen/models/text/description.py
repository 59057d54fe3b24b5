"""An equation as lines of text, to show how it was understood."""

from __future__ import annotations

from collections.abc import Mapping

from hpc_coarsen.formulas.operators import nonlocal_parts
from hpc_coarsen.formulas.printing import shortest_form, text_of
from hpc_coarsen.formulas.tree import Tree
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.text.elastic_terms import elastic_lines
from hpc_coarsen.models.text.flow_terms import flow_lines
from hpc_coarsen.models.text.gradient_energy import variational_derivatives
from hpc_coarsen.models.text.linear_part import Linear
from hpc_coarsen.models.text.terms import Written, WrittenField


def description(given: Written, linear: Linear, angles: Mapping[str, Tree], box: Box) -> tuple[str, ...]:
    """The lines of an equation, from how it was `given` and from its Λ. `angles` are the energies of contact angles."""
    lines = [f"f = {text_of(given.energy)}"]
    names = given.names
    forces = variational_derivatives(linear.written.energy, names, box)
    for i, (field, force) in enumerate(zip(given.fields, forces, strict=True)):
        if field.is_solved:
            lines.append(f"0 = {text_of(field.source)}, for {field.name}")
        else:
            lines += _rate_lines(field, given.is_noisy, given.flow is not None and i in given.flow.advected)
        name = field.name
        kappa = linear.written.fields[i].kappa
        rest = linear.written.fields[i].linear
        mu = text_of(shortest_form(force), 1)
        if nonlocal_parts(force) and len(mu) > 200:
            mu = f"∂f/∂{name} - ∇·(∂f/∂∇{name})"
        if kappa != 0:
            mu += f" - ∇²{name}" if kappa == 1 else f" - {kappa:g} ∇²{name}"
        if rest != 0:
            mu += f" + [{text_of(rest)}] {name}"
        mu += "".join(f" + [{text_of(each)}] {names[j]}" for (a, j), each in linear.entries.items() if a == i != j)
        if given.elasticity and not field.is_solved:
            mu += f" + ∂f_el/∂{name}"
        lines.append(f"μ_{name} = {mu}")
        lines += [f"flux of {name} = {text_of(each)} at {side}" for side, each in field.fluxes.items()]
        lines += [f"{name} = {text_of(each)} at {side}" for side, each in field.values.items()]
    if given.flow:
        lines += flow_lines(given.flow, names)
    if given.elasticity:
        lines += elastic_lines(given.elasticity)
    walls = (f"f_wall = {text_of(energy)} at {side}" for side, energy in {**given.wall_energies, **angles}.items())
    return (*(line.replace("+ -", "- ").replace("- -", "+ ") for line in lines), *walls)


def _rate_lines(field: WrittenField, is_noisy: bool, is_carried: bool) -> list[str]:
    name = field.name
    lines = []
    pulls = []
    if (number := field.plain_mobility) is not None:
        factor = f"{number:g} " if number != 1 else ""
        pulls.append(f"{factor}∇²μ_{name}" if field.is_conserved else f"-{factor}μ_{name}")
    else:
        for other, by_axis in field.mobility.items():
            symbol = f"M_{name}" + (f",{other}" if other != name else "")
            texts = ", ".join(map(text_of, by_axis))
            lines.append(f"{symbol} = {texts if len(by_axis) == 1 else f'[{texts}]'}")
            pulls.append(f"∇·({symbol} ∇μ_{other})" if field.is_conserved else f"-{symbol} μ_{other}")
    terms = list(pulls)
    if is_noisy and pulls:
        terms.append("noise")
    if field.source != 0:
        terms.append(text_of(field.source, 1))
    return [*lines, f"∂{name}/∂t{f' + u·∇{name}' if is_carried else ''} = {' + '.join(terms) or 0}"]
