"""PyTorch's compiler, its export, autocast and ``torch.func`` give what plain calls give."""

import gc
import subprocess
import sys

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import dense, noise, projector

torch = pytest.importorskip("torch")
tt = pytest.importorskip("tomogpu.torch")
# PyTorch's own modules use what it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
every_function = pytest.mark.parametrize("name", ["forward", "adjoint", "fbp"])


def close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4 * float(expected.abs().max()))


def case(name, backend="cpu"):
    """Return a function, a tensor for it, and its matrix from outside PyTorch."""
    A = projector("fan", 7, 6, backend)
    shape = A.volume_shape if name == "forward" else A.projection_shape
    if name == "fbp":
        matrix = np.array([tg.fbp(A, unit).ravel() for unit in np.eye(42).reshape(42, *shape)]).T
    else:
        matrix = dense(A) if name == "forward" else dense(A).T
    return lambda t: getattr(tt, name)(A, t), torch.tensor(noise(shape)), torch.tensor(matrix, dtype=torch.float32)


class Model(torch.nn.Module):
    def __init__(self, A, filter="hann"):
        super().__init__()
        self.A, self.filter, self.gain = A, filter, torch.nn.Parameter(torch.tensor(1.5))

    def forward(self, x):
        y = tt.forward(self.A, self.gain * x).relu()
        return tt.adjoint(self.A, y) + tt.fbp(self.A, y, self.filter, 0.8)


def with_gradient(model, x):
    x = x.clone().requires_grad_()
    return torch.stack([result := model(x), *torch.autograd.grad(result.square().sum(), x)]).detach()


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.long)])
def test_a_compiled_model_is_one_graph(compiler, fast_backend):
    model, x = Model(projector("cone", 6, 5, fast_backend)), torch.tensor(noise((3, 5, 5, 5)))
    compiled = torch.compile(model, backend=compiler, fullgraph=True)
    for batch in x, x[:2], x.transpose(1, 3):
        close(with_gradient(compiled, batch), with_gradient(model, batch))
    close(torch.compile(model, backend="aot_eager", dynamic=True)(x[:1]).detach(), model(x[:1]).detach())


def test_a_compiled_function_notices_another_projector():
    compiled, x = torch.compile(tt.forward, backend="aot_eager"), torch.tensor(noise((6, 6)))
    for start in range(5):  # each takes the place in memory of the one before
        A = tg.Projector(tg.ParallelBeam(start / 5 + np.arange(4), 6))
        close(compiled(A, x), torch.tensor(A(x.numpy())))
        del A
        gc.collect()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_projector_may_be_made_within_a_compiled_function():
    A, x = projector("fan", 7, 6, "cpu"), torch.tensor(noise((6, 6)))

    def some_views(x, first):
        return tt.fbp(B := A.subset(slice(first, None, 2)), tt.forward(B, x + 1), lambda f: 1 - f * first)

    compiled = torch.compile(some_views, backend="aot_eager")
    for first in 0, 1:
        close(compiled(x, first), some_views(x, first))


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_model_outlives_its_projector(strict):
    model, x = Model(projector("flat vectors", 7, 6, "cpu").restrict(np.eye(6) == 0)), torch.tensor(noise((4, 6, 6)))
    expected = with_gradient(model, x)
    program = torch.export.export(model, (x[:2],), dynamic_shapes=({0: torch.export.Dim("batch")},), strict=strict)
    del model
    gc.collect()
    close(with_gradient(program.module(), x), expected)
    close(with_gradient(program.run_decompositions().module(), x), expected)
    close(torch.vmap(program.module())(x[None])[0].detach(), expected[0])


@pytest.mark.long
def test_an_exported_model_runs_in_another_process(tmp_path):
    A, x = projector("helix", 9, 5, "cpu"), torch.ones(5, 5, 5)
    for name, filter in {"named": "hann", "own": np.cos}.items():
        torch.export.save(torch.export.export(Model(A, filter), (x,)), tmp_path / f"{name}.pt2")
    script = "import torch, tomogpu.torch\nfor name in 'named', 'own':\n"
    script += "    print(torch.export.load(name + '.pt2').module()(torch.ones(5, 5, 5)).sum().item())"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert float(done.stdout) == pytest.approx(Model(A)(x).sum().item())
    assert "export it with a filter's name" in done.stderr


@every_function
def test_derivatives_of_every_kind_are_the_matrix(name):
    function, x, matrix = case(name)
    tangent, functional = torch.tensor(noise(x.shape, 1)), torch.autograd.functional
    jacobians = [
        torch.func.jacrev(function)(x),
        torch.func.jacfwd(function)(x),
        functional.jacobian(function, x, vectorize=True),
        functional.jacobian(function, x, vectorize=True, strategy="forward-mode"),
    ]
    for jacobian in jacobians:
        close(jacobian.reshape(matrix.shape), matrix)
    close(torch.func.hessian(lambda t: function(t).square().sum() / 2)(x).reshape(x.numel(), -1), matrix.T @ matrix)
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(UserWarning, "Attempted to insert a get_attr")
        close(torch.func.linearize(function, x)[1](tangent).ravel(), matrix @ tangent.ravel())


@every_function
def test_transforms_within_a_compiled_function(name):
    function, x, matrix = case(name)

    def all_of_them(t):
        gradient = torch.func.grad(lambda t: function(t).sum())(t)
        return gradient, torch.func.jvp(function, (t,), (2 * t,))[1], torch.vmap(function)(t[None])

    gradient, tangent, mapped = torch.compile(all_of_them, backend="aot_eager")(x)
    close(gradient.ravel(), matrix.sum(dim=0))
    close(tangent.ravel(), 2 * matrix @ x.ravel())
    close(mapped.ravel(), matrix @ x.ravel())


@every_function
def test_transforms_that_need_more_of_the_operator_are_right_or_refused(name):
    function, x, matrix = case(name)
    exported = torch.export.export(
        type("M", (torch.nn.Module,), {"forward": lambda _, t: function(t)})(), (x,)
    ).module()

    def dual():
        with torch.autograd.forward_ad.dual_level():
            return torch.autograd.forward_ad.unpack_dual(exported(torch.autograd.forward_ad.make_dual(x, x))).tangent

    for attempt in lambda: torch.func.jvp(exported, (x,), (x,))[1], dual, lambda: torch.func.functionalize(function)(x):
        try:
            found = attempt()
        except (RuntimeError, NotImplementedError):
            continue
        close(found.ravel(), matrix @ x.ravel())


@every_function
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_sums_stay_float32_under_autocast(name, half):
    function, x, matrix = case(name)
    x = (3e4 * x.clip(-2, 2)).to(half).requires_grad_()
    with torch.autocast("cpu", half):
        result = function(x)
    close(result.detach().ravel(), matrix @ x.detach().float().ravel())
    result.sum().backward()
    torch.testing.assert_close(x.grad.ravel(), matrix.sum(dim=0).to(half), rtol=0.01, atol=0.01)
    assert function(x.half()).dtype == torch.float32
