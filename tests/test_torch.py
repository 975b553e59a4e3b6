import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import GEOMETRIES, error, noise, projector, turn

torch = pytest.importorskip("torch")
tt = pytest.importorskip("tomogpu.torch")
FUNCTIONS = {"forward": "volume_shape", "adjoint": "projection_shape", "fbp": "projection_shape"}


@pytest.mark.parametrize("name", ["parallel", "fan", "cone"])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_pytorch_s_gradient_check(name, function, backend):
    """Through the backend's own kernels, with a step that float32 resolves; and in float64 as it is."""
    A = projector(name, 5, 3 if name == "cone" else 6, backend)
    given = torch.tensor(noise((2, *getattr(A, FUNCTIONS[function]))), requires_grad=True)

    def call(tensor):
        return getattr(tt, function)(A, tensor)

    assert torch.autograd.gradcheck(lambda t: call(t.float()).double(), given.double()[0], eps=0.5, atol=1e-4)
    if backend == "cpu":
        assert torch.autograd.gradcheck(call, given.double())
        assert torch.autograd.gradgradcheck(call, given.double(), fast_mode=True)


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("side", [1, 1.7])
def test_fbp_s_gradient_is_its_transpose(name, side, backend):
    beam = GEOMETRIES[name](turn(20), 10)
    grid = tg.Grid((7,) * (len(beam.detector_shape) + 1), voxel_size=side)
    A = tg.Projector(beam, grid, backend=backend).restrict(noise(grid.shape, 3) > -1)
    y, x = torch.tensor(noise(A.projection_shape), requires_grad=True), torch.tensor(noise(grid.shape, 1))
    image = tt.fbp(A, y, "hann")
    assert error(image.detach(), tg.fbp(A, y.detach().numpy(), "hann")) < 1e-6
    (image * x).sum().backward()
    with torch.no_grad():
        assert abs((image * x).sum() - (y * y.grad).sum()) < 1e-4 * image.norm() * x.norm() / x.numel() ** 0.5


def test_leading_axes_are_a_batch(backend):
    A = projector("fan", 7, 9, backend)
    x = torch.tensor(noise((3, 2, 9, 9))).permute(1, 0, 3, 2)
    y = tt.forward(A, x)
    assert error(y[1, 2], A(x[1, 2].numpy())) < 1e-6
    assert error(tt.adjoint(A, y)[0, 1], A.T(y[0, 1].numpy())) < 1e-6
    assert tt.forward(A, x.bfloat16()).dtype == torch.bfloat16
    assert tt.fbp(A, y[:0]).shape == (0, 3, 9, 9)
    with pytest.raises(ValueError, match=r"must end in \(7, 9\)"):
        tt.adjoint(A, x)
    with pytest.raises(TypeError, match="Tensor"):
        tt.forward(A, x.numpy())


@pytest.mark.cuda
def test_work_goes_to_the_tensor_s_device_and_stream(device, monkeypatch):
    """This PyTorch has no CUDA, so a stand-in names the device and the stream."""
    from types import SimpleNamespace

    import cupy

    A, x = projector("cone", 4, 6, "cuda"), noise((2, 6, 6, 6))
    with cupy.cuda.Device(1):
        stream, given, out = cupy.cuda.Stream(non_blocking=True), cupy.asarray(x), cupy.empty((2, 4, 6, 6), np.float32)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=stream.ptr))
    device.log = type(device.log)()
    with tt._on_device(SimpleNamespace(device=torch.device("cuda", 1))):
        tt._fill(A, tt._Linear(tt._project, tt._back_project, True), given, out)
    assert {launch[1:] for launch in device.log.launches} == {(1, stream.ptr)}
    assert not device.log.downloads
    assert error(out.get(stream)[1], A(x[1])) < 1e-6


def test_vmap_is_a_batch():
    A = projector("parallel", 5, 8, "cpu")
    x = torch.rand(8, 3, 8)
    mapped = torch.func.vmap(lambda image: tt.forward(A, image), in_dims=1)(x)
    assert torch.equal(mapped, tt.forward(A, x.movedim(1, 0)))
