"""From a case's [model.elasticity] to the terms of its solid. What can't be solved is refused here, by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hpc_coarsen.case.tables.mechanics_tables import ElasticityTable
from hpc_coarsen.case.tables.model_table import ModelTable
from hpc_coarsen.case.tables.vocabulary import Vocabulary
from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.expression import Expression, tree_of
from hpc_coarsen.formulas.tree import Tree, apply
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.models.mechanics.elasticity import NORMAL, Elasticity, Moduli, components
from hpc_coarsen.models.text.elastic_terms import check_moduli
from hpc_coarsen.models.text.flow_terms import typical_value

KEY = "model.elasticity"


def elasticity_of(model: ModelTable, grid: Grid, words: Vocabulary) -> Elasticity | None:
    """The solid of a model, in the user's units."""
    if (table := model.elasticity) is None:
        return None
    if model.flow:
        raise InputError(f"{KEY} and model.flow are both given; a material is either a solid or a fluid")
    if grid.dimension == 1:
        raise InputError(f"{KEY} needs two or three axes. For layers, give a second axis with a few points")
    if table.stress is not None and table.strain is not None:
        raise InputError(f"{KEY}: give stress for a box that is free to deform, or strain for a clamped one, not both")
    moduli = _moduli(table, words)
    misfit = _tensor(table, "misfit", grid, words.material)
    stress, strain = (_tensor(table, key, grid, words.load) for key in ("stress", "strain"))
    is_uniform = all(isinstance(each, float) for each in moduli)
    if is_uniform and table.misfit is None:
        raise InputError(f'{KEY} needs a misfit, or moduli that vary; give one, as in misfit = "0.01*phi"')
    free = (*range(grid.dimension), *range(NORMAL, NORMAL if grid.walls else len(misfit)))
    solid = Elasticity(
        moduli=moduli,
        misfit=misfit,
        stress=stress,
        strain=strain,
        free=free if table.strain is None else (),
        # Between walls, a function of k that is odd along an axis is not a multiplier.
        is_iterated=not is_uniform or bool(grid.walls and any(misfit[NORMAL:])),
        typical=Moduli(*map(typical_value, moduli)),
    )
    check_moduli(solid, {})
    return solid


def _moduli(table: ElasticityTable, words: Vocabulary) -> Moduli:
    given = {key: Expression(words.material(f"{KEY}.{key}", text)) for key, text in table.moduli().items()}
    if list(given) == ["young", "poisson"]:
        young, poisson = given.values()
        if isinstance(ratio := poisson.tree, float) and not -1 < ratio < 0.5:
            raise InputError(f"{KEY}.poisson is {ratio:g}; the moduli are positive definite only between −1 and 1/2")
        found = young / (1 - 2 * poisson), young / (1 + poisson), young / (1 + poisson) / 2
    elif list(given) == ["C11", "C12", "C44"]:
        c11, c12, c44 = given.values()
        found = c11 + 2 * c12, c11 - c12, c44
    else:
        raise InputError(f"{KEY} needs C11, C12 and C44, or young and poisson; it has {', '.join(given) or 'none'}")
    return Moduli(*map(tree_of, found))


def _tensor(table: ElasticityTable, key: str, grid: Grid, read: Callable[[str, Any], Tree]) -> tuple[Tree, ...]:
    """In Voigt's notation. One value stands for each axis of the grid."""
    given = getattr(table, key)
    names = components(grid.dimension)
    if not isinstance(given, dict):
        value = read(f"{KEY}.{key}", given)
        return tuple(value if c < grid.dimension else 0.0 for c in range(len(names)))
    trees = {name: tree for name, text in given.items() if (tree := read(f"{KEY}.{key}.{name}", text)) != 0}
    for name in trees:
        if name not in names or (name == "zz" and key != "misfit" and grid.dimension == 2):
            raise InputError(f"{KEY}.{key}.{name}: two axes mean plane strain, so this needs a third")
        walls = [axis for axis in ("xyz"[a] for a in grid.walls) if axis in name or key != "misfit"]
        if walls and name[0] != name[1]:
            raise InputError(
                f"{KEY}.{key}.{name}: the walls along {walls[0]} are mirrors, and "
                + ("a mirror turns this shear into its opposite" if key == "misfit" else "a box with walls can't shear")
                + f". Make {walls[0]} periodic"
            )
    factors = [1.0 if c < NORMAL or key == "stress" else 2.0 for c in range(len(names))]
    return tuple(apply("*", factor, trees.get(name, 0.0)) for name, factor in zip(names, factors, strict=True))
