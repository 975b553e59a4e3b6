"""What a run chooses for speed: the model of projection, and the algorithm of FBP."""

from tomogpu import backends
from tomogpu.analytic.algorithms import resolved
from tomogpu.common.messages import note
from tomogpu.geometry import Geometry, Grid
from tomogpu.geometry.beams import poses_of
from tomogpu.methods import Options, method_of
from tomogpu.settings.recipe import Recipe

# From this width and so many views on, the Fourier model is clearly the faster on a CPU: for a stack, and for an image.
_LARGE_STACK = 256, 100
_LARGE_IMAGE = 512, 400
# With wider pixels, in voxels, it lacks detail that Joseph's has.
_WIDEST_PIXEL = 1.05


def _suits_fourier(geometry: Geometry, grid: Grid) -> bool:
    """The slices that are wanted do not count, so that one slice comes out as it does in the whole volume."""
    poses = poses_of(geometry)
    if not (poses.parallel and poses.planar):
        return False
    width, views = _LARGE_STACK if poses.rows >= 4 else _LARGE_IMAGE
    fine = poses.pixel_at_axis()[1] <= _WIDEST_PIXEL * min(grid.voxel_size[-2:])
    return fine and min(grid.shape[-2:]) >= width and poses.shape[0] >= views


def chosen_model(recipe: Recipe, geometry: Geometry, grid: Grid) -> str:
    """Return the one that is asked for, if the method takes it; or else the faster."""
    method = method_of(recipe.method)
    if recipe.model == "fourier" and (method.direct or not method.takes_any_model):
        note(f"{method.name} does not use the Fourier model")
        return "joseph"
    if recipe.model != "auto":
        return recipe.model
    if not method.all_views or recipe.options.get("mask") is not None or "model" in recipe.began_without:
        return "joseph"
    # Nobody has timed the two on a GPU.
    if _suits_fourier(geometry, grid) and backends.select(recipe.backend).name == "cpu":
        note("the Fourier model projects this scan faster; --model joseph (model=) follows each ray instead")
        return "fourier"
    return "joseph"


def with_algorithm(options: Options, recipe: Recipe, geometry: Geometry, grid: Grid) -> Options:
    """Return a method's options with the algorithm that is chosen; without any, if that is the direct one."""
    if not method_of(recipe.method).by_algorithm:
        return options
    asked = options.get("algorithm", "auto")
    algorithm = resolved(asked, geometry, grid, backends.select(recipe.backend).name)
    if algorithm == "direct" or (asked == "auto" and "algorithm" in recipe.began_without):
        return without_algorithm(options)
    return options | {"algorithm": algorithm}


def without_algorithm(options: Options) -> Options:
    """Return the options for the direct one."""
    return {name: value for name, value in options.items() if name != "algorithm"}
