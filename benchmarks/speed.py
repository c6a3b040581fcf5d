"""Time and memory of whole fits with sigma unknown, beside a peer in the same run.

Usage: python benchmarks/speed.py [section ...]
Sections: dense penalty image matrix_free signals scaling growth dask_array
"""

import sys
import time
from itertools import count
from pathlib import Path

import numpy as np
from common import add_noise, gaussian_psf, header, median_times, peak_bytes, row, run_sections
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr
from skimage import data, restoration, transform
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV

from solit_sklearn import SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution, Kronecker, difference

rng = np.random.default_rng(0)
ALPHAS = np.logspace(-10, 0, 50)


def ill_conditioned(n_rows, n_columns):
    """Singular values falling geometrically from 1 to 1e-8, and data with 1% noise."""
    rank = min(n_rows, n_columns)
    left, right = (np.linalg.qr(rng.standard_normal((n, rank)))[0] for n in (n_rows, n_columns))
    singular = np.geomspace(1, 1e-8, rank)
    truth = right @ (singular**0.5 * rng.standard_normal(rank))
    X = (left * singular) @ right.T
    return X, add_noise(X @ truth, 0.01, rng)


def fit(X, y, **params):
    return SolitRegularizedRegressor(**params).fit(X, y)


def dense_case(shape, name, peer, repeats):
    X, y = ill_conditioned(*shape)
    ours, theirs = median_times(lambda: fit(X, y), lambda: peer.fit(X, y), repeats=repeats)
    label = "{:,} x {:,}".format(*shape)
    row(label, name, ours, theirs, ours / theirs)
    if shape == (2000, 2000):
        model, other = fit(X, y), add_noise(y, 0.01, rng)
        (again,) = median_times(lambda: model.fit(X, other), repeats=9)
        row(f"{label}, refit with new y", "our first fit", again, ours, again / ours)
    if shape == (50_000, 500):
        peaks = [peak_bytes(f) / X.nbytes for f in (lambda: fit(X, y), lambda: peer.fit(X, y))]
        row(f"{label}, extra copies of X", name, *peaks, peaks[0] / peaks[1])


def dense():
    header("work", "peer", "ours (s)", "peer (s)", "ours / peer")
    dense_case((442, 10), "RidgeCV", RidgeCV(ALPHAS), 31)
    dense_case((100, 100), "RidgeCV", RidgeCV(ALPHAS), 31)
    dense_case((2000, 500), "GridSearchCV(Ridge)", GridSearchCV(Ridge(), {"alpha": ALPHAS}), 3)
    dense_case((2000, 2000), "RidgeCV", RidgeCV(ALPHAS), 5)
    dense_case((50_000, 500), "one Ridge.fit", Ridge(1e-4), 9)
    dense_case((500, 20_000), "RidgeCV", RidgeCV(ALPHAS), 9)


def penalty():
    header("1,500 unknowns", "`solver_`", "ours (s)", "one Cholesky solve (s)", "ours / peer")
    for name in "gaussian_blur", "abel":
        for order in 1, 2, "auto":
            penalty_case(make_problem(name, 1500), order)


def penalty_case(problem, order):
    T, y = problem.operator, add_noise(problem.data, 0.01, rng)
    L = difference(1500, 1 if order == "auto" else order)
    penalty = "auto" if order == "auto" else L

    def cholesky():
        normal = T.T @ T + model.alpha_ * (L.T @ L).toarray()
        return linalg.cho_solve(linalg.cho_factor(normal), T.T @ y)

    model = fit(None, y, operator=T, penalty=penalty)
    ours, theirs = median_times(lambda: fit(None, y, operator=T, penalty=penalty), cholesky)
    row(f"{problem.name}, order {order}", model.solver_, ours, theirs, ours / theirs)


def blurred_photograph(size):
    truth = transform.resize(data.camera(), (size, size))
    psf = gaussian_psf(2.0)
    return (
        truth,
        psf,
        add_noise((Convolution(psf, truth.shape) @ truth.ravel()), 0.01, rng).reshape(truth.shape),
    )


def restore(psf, y, **params):
    return fit(None, y, operator=Convolution(psf, y.shape), **params)


def image():
    header("2,048 x 2,048", "ours (s)", "one wiener call (s)", "ours / peer", "error norm / best")
    truth, psf, y = blurred_photograph(2048)
    transfer = np.fft.rfft2(np.roll(np.pad(psf, (0, 2048 - len(psf))), (-8, -8), (0, 1)))
    projected = transfer.conj() * np.fft.rfft2(y)
    best = min(
        np.linalg.norm(np.fft.irfft2(projected / (abs(transfer) ** 2 + alpha)) - truth)
        for alpha in np.logspace(-4, 0, 41)
    )
    for rule in ("solit", "refined"):
        ours, theirs = median_times(
            lambda rule=rule: restore(psf, y, rule=rule), lambda: restoration.wiener(y, psf, 0.01)
        )
        error = np.linalg.norm(restore(psf, y, rule=rule).solution_ - truth)
        row(rule, ours, theirs, ours / theirs, error / best)
    _, psf, y = blurred_photograph(4096)
    peak = peak_bytes(lambda: restore(psf, y)) + y.nbytes
    print(f"\n4,096 x 4,096: {peak / 1e9:.2f} GB at the peak, y included")


def matrix_free():
    header("65,536 unknowns", "our products", "one LSQR solve", "ours / peer", "error / FFT's")
    truth, psf, y = blurred_photograph(256)
    blur, calls = Convolution(psf, y.shape), count()

    def counted(product):
        return lambda vector: (next(calls), product(vector))[1]

    operator = LinearOperator(blur.shape, counted(blur.matvec), counted(blur.rmatvec), dtype=float)
    for rule in ("solit", "refined"):
        start = next(calls)
        model = fit(None, y.ravel(), operator=operator, rule=rule)
        middle = next(calls)
        lsqr(operator, y.ravel(), damp=np.sqrt(model.alpha_), atol=1e-6, btol=1e-6)
        ours, theirs = middle - start - 1, next(calls) - middle - 1
        errors = [
            np.sum((m.coef_ - truth.ravel()) ** 2) for m in (model, restore(psf, y, rule=rule))
        ]
        row(rule, ours, theirs, ours / theirs, errors[0] / errors[1])


def signals_case(name):
    problem = make_problem(name)
    Y = add_noise(np.tile(problem.data, (10_000, 1)), 0.01, rng)
    model, matrix = SolitReconstructor(problem.operator).fit(), problem.operator
    ours, theirs = median_times(lambda: model.transform(Y), lambda: Y @ matrix @ matrix)
    row(name, ours, theirs, ours / theirs)


def signals():
    header("10,000 signals of length 512", "transform (s)", "two products (s)", "ours / peer")
    for name in ("gaussian_blur", "phillips", "abel"):
        signals_case(name)


def sparse_table(n_rows):
    X = sparse.random_array((n_rows, 50), density=0.1, format="csr", rng=rng)
    y, weights = add_noise(X @ np.ones(50), 0.1, rng), rng.uniform(0.5, 2, n_rows)
    return lambda: SolitRegularizedRegressor().fit(X, y, weights)


def scaling():
    header("ten times the size", "time grows by", "memory grows by", "larger peak (GB)")
    tables = [ill_conditioned(n, 200) for n in (20_000, 200_000)]
    images = [blurred_photograph(size)[1:] for size in (648, 2048)]
    for label, pair in {
        "dense, to 200,000 x 200": [lambda table=table: fit(*table) for table in tables],
        "sparse and weighted, to 1,000,000 x 50": [sparse_table(n) for n in (10**5, 10**6)],
        "image, to 2,048 x 2,048": [lambda image=image: restore(*image) for image in images],
    }.items():
        times, peaks = median_times(*pair), [peak_bytes(function) for function in pair]
        row(label, times[1] / times[0], peaks[1] / peaks[0], peaks[1] / 1e9)


def growth_cases():
    """For each case, a function from the factor 1 or 10 to a fit of that size."""
    import dask.array as da

    blur, X = make_problem("gaussian_blur", 256), rng.standard_normal((10_000, 100))

    def kernel(taps):
        return np.hanning(taps + 2)[1:-1] * 2 / (taps + 1)

    def targets(design, exact, count, **params):
        def case(factor):
            y = add_noise(np.tile(exact[:, None], count * factor), 0.01, rng)
            y = rng.poisson(1000 * abs(y)) if params.get("noise") == "poisson" else y
            return lambda: fit(design, y, **params)

        return case

    def signal(boundary, size, taps, longer, order=0, **params):
        def case(factor):
            n, k = (size * factor, taps) if longer == "signal" else (size, (taps - 1) * factor + 1)
            truth = np.sin(np.arange(n) / 3000) + np.sin(np.arange(n) / 70)
            y = add_noise(Convolution(kernel(k), n, boundary) @ truth, 0.01, rng)
            penalty = difference(n, order) if order else None
            return lambda: fit(
                None, y, operator=Convolution(kernel(k), n, boundary), penalty=penalty, **params
            )

        return case

    image = np.outer(blur.data[::4], blur.data[::4]).ravel()
    separable = Kronecker(*[make_problem("gaussian_blur", 64).operator] * 2)
    periodic = Convolution(kernel(41), 256)
    yield "targets, svd", targets(None, blur.data, 1000, operator=blur.operator)
    yield "targets, eigh", targets(X, X[:, 0], 100, solver="eigh")
    yield "targets, fft", targets(None, blur.data, 1000, operator=periodic)
    yield "targets, kronecker", targets(None, image, 100, operator=separable)
    yield "targets, krylov", targets(None, blur.data, 50, operator=periodic, solver="krylov")
    yield "targets, dask", targets(da.from_array(X, (2500, 100)), X[:, 0], 200)
    yield "targets, Poisson", targets(None, blur.data, 30, operator=blur.operator, noise="poisson")
    for longer in ("signal", "kernel"):
        yield f"{longer}, fft", signal("periodic", 200_000, 41, longer)
        yield f"{longer}, dct", signal("reflect", 200_000, 41, longer)
        yield f"{longer}, dct with differences", signal("reflect", 200_000, 41, longer, 3)
        yield f"{longer}, krylov", signal("zero", 20_000, 41, longer, solver="krylov")


def growth():
    header("ten times the", "time grows by", "memory grows by")
    for label, case in growth_cases():
        pair = [case(1), case(10)]
        times, peaks = median_times(*pair, repeats=3), [peak_bytes(f) for f in pair]
        row(label, times[1] / times[0], peaks[1] / peaks[0])


def dask_array():
    import dask.array as da
    from distributed import Client, LocalCluster, get_task_stream

    mixing = ill_conditioned(100, 100)[0]
    source = da.random.default_rng(0)
    raw = source.standard_normal((10**7, 100), chunks=(100_000, 100))
    X = raw.map_blocks(np.matmul, mixing, dtype=float, name="read_X")
    y = X @ mixing[0] + 0.001 * source.standard_normal(10**7, chunks=100_000)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address=None, **options) as cluster, Client(cluster) as client:
        with get_task_stream() as stream:
            start = time.perf_counter()
            fit(X, y)
            seconds = time.perf_counter() - start
        passes = sum("read_X" in str(task["key"]) for task in stream.data) / X.npartitions
        # The high-water mark in kB; getrusage would count this process's too, from before the fork.
        peaks = client.run(
            lambda: int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        )
    header("Dask, two workers", "time (s)", "passes over X", "peak per worker (GB)")
    row("10,000,000 x 100", seconds, passes, max(peaks.values()) / 1e6)


if __name__ == "__main__":
    run_sections(
        [dense, penalty, image, matrix_free, signals, scaling, growth, dask_array], sys.argv[1:]
    )
