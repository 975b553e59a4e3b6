"""The same work, done by the packages that tomogpu is compared with."""

from collections.abc import Callable
from typing import Any

import numpy as np

import tomogpu as tg
from tomogpu.geometry.beams import poses_of


def astra_geometry(geometry: tg.ParallelBeam | tg.FanBeam) -> dict:
    """Return ASTRA's 2-D geometry for a centred beam, in units of the default voxel."""
    import astra

    columns = geometry.detector_shape[-1]
    if isinstance(geometry, tg.ParallelBeam):
        return astra.create_proj_geom("parallel", 1.0, columns, geometry.angles)
    magnification = geometry.source_detector / geometry.source_axis
    near, far = (d * magnification / geometry.pixel_size for d in (geometry.source_axis, geometry.source_detector))
    return astra.create_proj_geom("fanflat", magnification, columns, geometry.angles, near, far - near)


def astra_slices(
    algorithm: str, geometry: tg.ParallelBeam | tg.FanBeam, y: np.ndarray, iterations: int = 1
) -> Callable[[], np.ndarray]:
    """Return a call that runs one of ASTRA's 2-D algorithms on every slice of `y`."""
    import astra

    beam, size = astra_geometry(geometry), y.shape[-1]
    grid = astra.create_vol_geom(size, size)
    # ASTRA has no `linear` projector for fans; `line_fanflat` is its fastest.
    kind = "cuda" if algorithm.endswith("CUDA") else "linear" if beam["type"] == "parallel" else "line_fanflat"
    projector = astra.create_projector(kind, beam, grid)

    def one(sinogram: np.ndarray) -> np.ndarray:
        data, image = astra.data2d.create("-sino", beam, sinogram), astra.data2d.create("-vol", grid)
        settings = {"ProjectorId": projector, "ProjectionDataId": data, "ReconstructionDataId": image}
        run = astra.algorithm.create({"type": algorithm, **settings})
        astra.algorithm.run(run, iterations)
        result = astra.data2d.get(image)
        astra.algorithm.delete(run)
        astra.data2d.delete([data, image])
        return result

    return lambda: np.squeeze([one(sinogram) for sinogram in y.reshape(len(y), -1, size).swapaxes(0, 1)])


class Rtk:
    """RTK's CPU filters for a circular cone beam. Arrays are in tomogpu's conventions."""

    def __init__(self, A: tg.Projector) -> None:
        import itk
        from itk import RTK

        self._itk, self._rtk, self._A = itk, RTK, A
        self._type = itk.Image[itk.F, 3]
        self._geometry = RTK.ThreeDCircularProjectionGeometry.New()
        beam = A.geometry
        sideways = ((beam.detector_shape[1] - 1) / 2 - beam.center) * beam.pixel_size
        for angle in np.rad2deg(beam.angles):
            self._geometry.AddProjection(beam.source_axis, beam.source_detector, float(angle), sideways, 0.0)

    def _image(self, array: np.ndarray, spacing: float, axes: int):
        image = self._itk.image_from_array(np.ascontiguousarray(array, np.float32))
        image.SetSpacing([spacing] * 3)
        image.SetOrigin([-(n - 1) / 2 * spacing * (i < axes) for i, n in enumerate(array.shape[::-1])])
        return image

    # RTK turns about its y axis, with the source on +z at angle 0: its (x, y, z) are our (x, z, -y).
    def _volume(self, x: np.ndarray):
        return self._image(x[::-1].swapaxes(0, 1), self._A.grid.voxel_size[0], 3)

    def _projections(self, y: np.ndarray):
        return self._image(y[:, ::-1], self._A.geometry.pixel_size, 2)

    def _run(self, step, first, second) -> np.ndarray:
        step.SetInput(0, first)
        step.SetInput(1, second)
        step.SetGeometry(self._geometry)
        step.Update()
        return self._itk.array_from_image(step.GetOutput())

    def _to_volume(self, step, y: np.ndarray) -> np.ndarray:
        empty = self._volume(np.zeros(self._A.volume_shape, np.float32))
        return self._run(step, empty, self._projections(y)).swapaxes(0, 1)[::-1]

    def forward(self, x: np.ndarray) -> np.ndarray:
        step = self._rtk.JosephForwardProjectionImageFilter[self._type, self._type].New()
        empty = self._projections(np.zeros(self._A.projection_shape, np.float32))
        return self._run(step, empty, self._volume(x))[:, ::-1]

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._to_volume(self._rtk.JosephBackProjectionImageFilter[self._type, self._type].New(), y)

    def fdk(self, y: np.ndarray) -> np.ndarray:
        return self._to_volume(self._rtk.FDKConeBeamReconstructionFilter[self._type].New(), y)


class AstraGpu:
    """ASTRA's 3-D GPU algorithms for a stack or a cone beam, on the projector's own per-view vectors."""

    def __init__(self, A: tg.Projector) -> None:
        import astra

        poses, self._astra, self._xp = poses_of(A.geometry), astra, A.xp
        # ASTRA's y and z grow with the index, so mirroring the vectors spares flipping the arrays.
        parts = (poses.source, poses.middle, poses.column_step, poses.row_step)
        vectors = np.hstack([part * (1, -1, -1) for part in parts]) / A.grid.voxel_size[0]
        kind = "parallel3d_vec" if poses.parallel else "cone_vec"
        self._beam = astra.create_proj_geom(kind, poses.rows, poses.columns, vectors)
        nz, ny, nx = A.volume_shape
        self._grid = astra.create_vol_geom(ny, nx, nz)

    def call(self, algorithm: str, given: Any, iterations: int = 1) -> Callable[[], Any]:
        """Return a call of one algorithm, on NumPy or CuPy arrays, which ASTRA uses without a copy.

        Projections are put into its order of axes beforehand.
        """
        astra, forward = self._astra, algorithm == "FP3D_CUDA"
        given = given if forward else given.swapaxes(0, 1).copy(order="C")
        new = np.zeros if algorithm == "SIRT3D_CUDA" else np.empty
        new = new if isinstance(given, np.ndarray) else getattr(self._xp, new.__name__)

        def run() -> Any:
            result = new(astra.geom_size(self._beam if forward else self._grid), np.float32)
            data = astra.data3d.link("-sino", self._beam, result if forward else given)
            volume = astra.data3d.link("-vol", self._grid, given if forward else result)
            role = "VolumeDataId" if forward else "ReconstructionDataId"
            job = astra.algorithm.create({"type": algorithm, "ProjectionDataId": data, role: volume})
            astra.algorithm.run(job, iterations)
            astra.algorithm.delete(job)
            astra.data3d.delete([data, volume])
            return result.swapaxes(0, 1) if forward else result

        return run
