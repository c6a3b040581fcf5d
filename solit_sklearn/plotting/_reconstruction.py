"""The estimate itself."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._common import BLACK, BLUE, ORANGE, Array, is_smooth
from .._linalg._base import UnavailableError
from .._problem._neighbor_graph import NeighborGraph
from ..estimators._regressor import SolitRegularizedRegressor, check_error_bars, fit_of
from ..estimators._smoother import SolitSmoother, smoother_fit
from ._base import Display, check_target, feature_names, final_step, fitted_regressor, kernel_grid

# So many features each get a row. Of more, the largest coefficients do.
_MOST_NAMES = 30


class ReconstructionDisplay(Display):
    """A signal or a table's coefficients with intervals, or an image beside the data.

    Complex values show as moduli.

    Parameters
    ----------
    solution : ndarray of shape (n,) or (height, width)
    std : ndarray of shape (n,), optional
        Without an `interval`, the band is two of these on either side. It shows noise, not bias.
    data : ndarray, optional
        An image to show beside an image.
    truth : ndarray of the shape of `solution`, optional
    grid : ndarray of shape (n,), optional
        A signal's positions.
    interval : ndarray of shape (2, n), optional
        The lower and upper ends of 95% intervals.
    feature_names : sequence of n str, optional
        With these, the coefficients are drawn in rows; of over 30, only the largest.
    outliers : ndarray of bool, optional
        Samples to mark: on `data`, or along the foot of a signal, with the record spread over it.
    blocks : list of tuple, optional
        The shapes of blocks that lie side by side in `solution`. Each gets a panel.
    samples : pair of ndarray of shape (n_samples,), optional
        The positions and values of a series, to show under its smoothed signal.

    Attributes
    ----------
    ax_ : matplotlib Axes, or an array of them for several images or blocks
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from solit_sklearn import SolitRegularizedRegressor
    >>> from solit_sklearn.experiments import make_problem
    >>> problem = make_problem("shaw", 64)
    >>> y = problem.data + 0.01 * np.random.default_rng(0).standard_normal(64)
    >>> model = SolitRegularizedRegressor(problem.operator).fit(None, y)
    >>> ReconstructionDisplay.from_estimator(model, truth=problem.truth).std.shape
    (64,)
    """

    def __init__(
        self,
        *,
        solution: Array,
        std: Array | None = None,
        data: Array | None = None,
        truth: Array | None = None,
        grid: Array | None = None,
        interval: Array | None = None,
        feature_names: Any = None,
        outliers: Array | None = None,
        blocks: Sequence[tuple[int, ...]] = (),
        samples: tuple[Array, Array] | None = None,
    ) -> None:
        self.samples = samples
        self.blocks = blocks
        self.interval = interval
        self.feature_names = feature_names
        self.outliers = outliers
        self.solution = solution
        self.std = std
        self.data = data
        self.truth = truth
        self.grid = grid

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        truth: Any = None,
        grid: Any = None,
        data: Any = None,
        shape: tuple[int, int] | None = None,
        target: int = 0,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model's reconstruction.

        Parameters
        ----------
        estimator : SolitRegularizedRegressor or SolitSmoother
            Fitted; or a pipeline or search that ends in one. A signal's band is
            ``coef_interval()``, or else from ``coef_std_``, if the model has either.
        truth : array-like, optional
            For a smoother, its values on `grid`, or else at the samples.
        grid : array-like of shape (n,), optional
            A signal's positions: by default those of an `IntegralKernel` in the pipeline.
        data : array-like of shape (n_rows, n_columns), optional
            The data to show beside an image: by default y, if the operator makes it an image.
        shape : tuple of int, optional
            The image's shape, for an operator that does not know it, such as a matrix. A 2-D
            `truth` gives it too.
        target : int, default=0
            Which target, or colour channel, to show.
        ax : matplotlib Axes, optional
            For images and blocks one for each panel, or a single one for the reconstruction alone.

        Returns
        -------
        display : ReconstructionDisplay
        """
        if isinstance(smoother := final_step(estimator), SolitSmoother):
            if data is not None or shape is not None:
                raise ValueError("data= and shape= are for images. A smoother shows its samples.")
            return cls(**_smoothed_series(smoother, truth, grid, target)).plot(ax)
        model = fitted_regressor(estimator, target)
        fit, place = fit_of(model).of_target(target)
        solution = np.atleast_2d(model.coef_)[target]
        if (
            shape is None
            and len(fit.layout.input_shape) == 1
            and np.ndim(truth) == 2
            and np.size(truth) == solution.size
        ):
            shape = np.shape(truth)
        if np.size(truth) == solution.size and not shape:
            truth = fit.layout.visible(np.ravel(truth))
        solution = solution.reshape(shape) if shape else fit.layout.visible(solution)
        if solution.ndim > 2:
            raise ValueError(f"The solution has shape {solution.shape}: plot slices of solution_.")
        if (solution.ndim == 1 and data is not None) or (solution.ndim == 2 and grid is not None):
            raise ValueError("data= is for images (see shape=), and grid= is for signals.")
        if truth is not None and np.size(truth) != solution.size:
            raise ValueError(
                f"truth has shape {np.shape(truth)}, but one target's solution has shape "
                f"{solution.shape}. Targets, such as colour channels, are shown one at a time: "
                "choose one with target=, and pass its truth."
            )
        std = getattr(model, "coef_std_", None) if solution.ndim == 1 else None
        is_signal = solution.ndim == 1
        interval = _interval(model, target) if is_signal and np.isrealobj(solution) else None
        if data is None and solution.ndim == 2 and fit.samples is not None:
            image = fit.layout.data_shape
            data = fit.samples.y[place].reshape(image) if len(image) == 2 else None
        if is_signal and grid is None:
            grid = kernel_grid(estimator)
        names = None
        if is_signal and grid is None:
            names = feature_names(estimator)
            if names is None and fit.selected.is_table:
                names = [f"x{k}" for k in range(len(solution))]
            # Columns that follow each other, such as wavelengths, are better seen as a signal.
            is_ordered = fit.selected.is_instrument or not isinstance(
                fit.params.structure, str | None
            )
            if len(solution) > _MOST_NAMES and (is_ordered or is_smooth(_real(solution))):
                names = None
        display = cls(
            solution=solution,
            std=None if std is None else fit.layout.visible(np.atleast_2d(std)[target]).ravel(),
            data=data,
            truth=None if truth is None else np.reshape(truth, solution.shape),
            grid=grid,
            interval=interval,
            feature_names=names,
            outliers=fit.learned_noise.outliers[place].copy() if fit.learned_noise else None,
            blocks=getattr(fit.params.structure, "blocks", ()) if is_signal else (),
        ).plot(ax)
        if np.size(model.sigma_) > 1:
            for axis in np.ravel(display.ax_):
                axis.set_title(f"{axis.get_title()}, target {target}")
        return display

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        if self.blocks and (ax is None or np.size(ax) > 1):
            self._plot_blocks(ax)
        elif self.feature_names is not None:
            self._plot_coefficients(self._use(ax))
        elif self.solution.ndim == 1:
            self._plot_signal(self._use(ax))
        else:
            self._plot_images(ax)
        return self

    def _band(self) -> tuple[str, Any] | None:
        """Its label, and its lower and upper ends."""
        if self.interval is not None:
            return "95% interval", self.interval
        if self.std is None:
            return None
        values = _real(self.solution)
        return "±2 std (noise, not bias)", (values - 2 * self.std, values + 2 * self.std)

    def _plot_blocks(self, ax: Any) -> None:
        if ax is not None and np.size(ax) != len(self.blocks):
            raise ValueError(f"ax must be one Axes, or one for each of {len(self.blocks)} blocks.")
        axes = np.ravel(self._use(ax, len(self.blocks)))
        parts = NeighborGraph.from_blocks(list(self.blocks)).block_grids
        for number, (axis, (place, grid)) in enumerate(zip(axes, parts, strict=True)):
            shape = grid.shape if len(grid.shape) == 2 else (-1,)
            names = ["solution", "truth"] + ["std", "interval", "grid"] * (len(shape) == 1)
            given = {
                name: np.asarray(v) for name in names if (v := getattr(self, name)) is not None
            }
            own: dict[str, Any] = {
                name: v[..., place].reshape(*v.shape[:-1], *shape) for name, v in given.items()
            }
            ReconstructionDisplay(**own).plot(axis)
            axis.set_title(f"Block {number}")
            if number and axis.get_legend():
                axis.get_legend().remove()

    def _plot_coefficients(self, ax: Any) -> None:
        size = len(self.solution)
        shown = np.arange(size)
        title = "Coefficients"
        if size > _MOST_NAMES:
            shown = np.argsort(-abs(self.solution), kind="stable")[:_MOST_NAMES]
            title = f"The {_MOST_NAMES} largest of {size:,} coefficients"
        rows = np.arange(len(shown))
        ax.axvline(0, color=BLACK, lw=0.5)
        ax.plot(_real(self.solution)[shown], rows, "o", color=BLUE, ms=4, label="estimate")
        if band := self._band():
            ends = np.asarray(band[1])[:, shown]
            ax.hlines(rows, *ends, color=BLUE, alpha=0.35, lw=3, label=band[0])
        if self.truth is not None:
            ax.plot(_real(self.truth)[shown], rows, "x", color=BLACK, label="truth")
        names = np.take(self.feature_names, shown)
        ax.set_yticks(rows, names, fontsize=min(10, 230 / len(rows)), parse_math=False)
        ax.set(xlabel="coefficient", ylabel="feature", title=title)
        ax.set_ylim(len(rows) - 0.5, -0.5 - 0.12 * len(rows))  # room for the legend
        ax.legend(loc="upper center", ncols=3, fontsize="small", columnspacing=1)

    def _plot_signal(self, ax: Any) -> None:
        grid = np.arange(len(self.solution)) if self.grid is None else self.grid
        values = _real(self.solution)
        if self.samples is not None:
            ax.plot(*self.samples, ".", color=BLACK, ms=5, alpha=0.4, mew=0, label="data")
        ax.plot(grid, values, color=BLUE, label="reconstruction")
        if band := self._band():
            ax.fill_between(grid, *band[1], color=BLUE, alpha=0.25, lw=0, label=band[0])
        if self.truth is not None:
            ax.plot(grid, _real(self.truth), color=BLACK, linestyle="--", lw=1, label="truth")
        if self.outliers is not None and self.outliers.any():
            shares = np.flatnonzero(self.outliers) / max(self.outliers.size - 1, 1)
            at = np.interp(shares, np.linspace(0, 1, len(grid)), grid)
            foot = {"transform": ax.get_xaxis_transform(), "label": "outliers in y"}
            ax.plot(at, np.full(len(at), 0.02), "|", color=ORANGE, **foot)
        ax.set(xlabel="index" if self.grid is None else "position", title="Reconstruction")
        is_positive = np.asarray(grid).dtype.kind in "fiu" and np.min(grid) > 0
        steps = np.diff(np.log(grid)) if len(grid) > 2 and is_positive else np.zeros(1)
        if steps[0] and np.allclose(steps, steps[0]):  # a log-spaced grid
            ax.set_xscale("log")
        ax.set_ylabel("|f|" if np.iscomplexobj(self.solution) else "f")
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.13 * (high - low))  # room for the legend
        ax.legend(loc="upper center", ncols=4, fontsize="small", columnspacing=1)

    def _plot_images(self, ax: Any) -> None:
        panels = {"Data": self.data, "Reconstruction": self.solution, "Truth": self.truth}
        if ax is not None and np.size(ax) == 1:
            panels = {"Reconstruction": self.solution}
        images = {title: _real(image) for title, image in panels.items() if image is not None}
        if ax is not None and np.size(ax) != len(images):
            raise ValueError(f"ax must be one Axes, or one for each of {list(images)}.")
        reference = images.get("Truth", images["Reconstruction"])
        limits = dict(zip(("vmin", "vmax"), np.percentile(reference, [0.1, 99.9]), strict=True))
        for axis, (title, image) in zip(
            np.ravel(self._use(ax, len(images))), images.items(), strict=True
        ):
            # Data have units of their own, and need not be a picture of the object.
            aspect = "equal" if image.shape == reference.shape else "auto"
            shown = axis.imshow(
                image, cmap="gray", aspect=aspect, **({} if title == "Data" else limits)
            )
            marks = self.outliers
            if title == "Data" and marks is not None and marks.size == image.size and marks.any():
                rows, columns = np.nonzero(marks.reshape(image.shape))
                axis.plot(columns, rows, "o", color=ORANGE, ms=4, mfc="none", mew=0.6)
                title = f"Data, {len(rows)} outliers"
            axis.set(title=title, xlabel="column", ylabel="row")
            self.figure_.colorbar(shown, ax=axis, location="bottom", shrink=0.8)


def _smoothed_series(smoother: SolitSmoother, truth: Any, grid: Any, target: int) -> dict[str, Any]:
    """The display's parameters."""
    _, t, y, *_ = smoother_fit(smoother)
    check_target(smoother, target)
    if grid is None and truth is None:
        t = t if t.dtype.kind == "f" else t + np.timedelta64(0, "us")  # days are too coarse
        grid = np.union1d(t[:: 1 + len(t) // 5000], t.min() + np.linspace(0, 1, 500) * np.ptp(t))
    grid = t if grid is None else np.ravel(grid)
    if truth is not None and np.size(truth) != len(grid):
        raise ValueError(f"truth has {np.size(truth)} values, but needs {len(grid)}; see grid=.")
    order = np.argsort(grid)
    curves = np.reshape([smoother.predict(grid), *smoother.interval(grid)], (3, len(grid), -1))
    return {
        "solution": curves[0, order, target],
        "interval": curves[1:, order, target],
        "grid": grid[order],
        "truth": None if truth is None else np.ravel(truth)[order],
        "samples": (t.copy(), y.reshape(len(y), -1)[:, target].copy()),
    }


def _interval(model: SolitRegularizedRegressor, target: int) -> Array | None:
    fit = fit_of(model)
    try:
        bounds = fit.interval(np.atleast_2d(model.coef_), 0.95, np.array([target]))
    except UnavailableError:
        return None
    check_error_bars(model)
    return fit.layout.visible(bounds[:, 0]).reshape(2, -1)


def _real(values: Any) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else np.asarray(values)
