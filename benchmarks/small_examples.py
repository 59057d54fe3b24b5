"""The shipped examples on small grids, in double precision, for the checks that go through all of them."""

from pathlib import Path

import hpc_coarsen as hc

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.toml"))
SHAPES = {"active-model-b-plus": [64, 64], "pfhub-7a": [200, 100], "ripening": [48] * 3}  # which their starts must fit
SHAPES |= dict.fromkeys(("pfhub-4a", "pfhub-4c", "rayleigh-taylor"), (128, 128))
SHAPES |= {"pfhub-1c": [128, 144], "pores": [24] * 3}
FEWER = {"kks-precipitate": {"initial.eta.droplets.count": 1}}
FEWER |= {"grain-growth": {"initial.grains": 8}, "ripening": {"initial.droplets.count": 4}}


def smaller(path):
    """The settings that make an example small."""
    dimension = len(hc.read_case(path).grid.shape)
    shape = SHAPES.get(path.stem) or {1: [64], 2: [48] * 2, 3: [16] * 3}[dimension]
    return {"grid.shape": shape, "grid.precision": "double", **FEWER.get(path.stem, {})}
