"""The result of running a filter over a sequence."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.innovation import Innovations
from torch_riukf.filtering.posterior.backward import Posterior


class Track:
    """The beliefs along a sequence. Indexing gives a `Belief`.

    Its tensors begin with the axes `(T, *batch)`, or `(*batch, T)` if the filter is `batch_first`.

    Attributes:
        log_likelihood: of each step's measurements, given the earlier ones.
        status: the `Status` bits raised at each step.
        final: the filtered belief at the end of each sequence, to go on from.
        backend: the name of the back end that ran.

    With `keep="final"` the time axis of `log_likelihood` and `status` has size 1, and holds
    their sum and their union. As in a `Belief`, a write into a tensor that is computed on access
    raises an error at the next use of the beliefs.
    """

    _posterior: tuple[Posterior, int] | None = None  # also for a pickle of an earlier release

    def __init__(
        self,
        mean: Tensor | None,
        beliefs: Belief | None,
        log_likelihood: Tensor,
        status: Tensor,
        final: Belief,
        backend: str,
        innovation: Innovations | None = None,
        compute_innovation: Callable[[], Innovations] | None = None,
        posterior: tuple[Posterior, int] | None = None,  # with the track's time axis
    ) -> None:
        self._mean, self._beliefs, self._posterior = mean, beliefs, posterior
        self._innovation, self._compute_innovation = innovation, compute_innovation
        self.log_likelihood, self.status = log_likelihood, status
        self.final, self.backend = final, backend

    @property
    def keep(self) -> str:
        """What the track holds, as a value of `RiUKF`'s argument `keep`."""
        if self._beliefs is None:
            return "final" if self._mean is None else "means"
        return "beliefs" if self._innovation is None else "all"

    @property
    def mean(self) -> Tensor:
        """The estimated points, `(T, *batch, *point_shape)`."""
        if self._mean is None:
            raise AttributeError("this track kept only its final belief; run with keep='means'")
        return self._mean

    @property
    def covariance(self) -> Tensor:
        """`(T, *batch, dim, dim)`, in the tangent coordinates at each mean."""
        return self._require_beliefs().covariance

    @property
    def cross_covariance(self) -> Tensor:
        """Of a smoothed track: that of step k (rows) with step k + 1 (columns).

        It is `(T − 1, *batch, dim, dim)`, with each step in the coordinates at its own mean.
        """
        if self._posterior is None:
            raise AttributeError("only the track of ukf.smooth(...) has cross-covariances")
        posterior, time_axis = self._posterior
        return posterior.cross_covariance().movedim(0, time_axis)

    @property
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of each covariance."""
        return self._require_beliefs().scale_tril

    @property
    def std(self) -> Tensor:
        """The standard deviation along each tangent coordinate, `(T, *batch, dim)`."""
        return self._require_beliefs().std

    @property
    def memory(self) -> Tensor | None:
        """The filter's memory after each step, `(T, *batch, k)`, if it has one."""
        return self._require_beliefs().memory

    @property
    def mode_probabilities(self) -> Tensor | None:
        """The probabilities of an `IMMCell`'s modes after each step, `(T, *batch, modes)`."""
        return self._require_beliefs().mode_probabilities

    @property
    def innovation(self) -> Innovations:
        """The `Innovation` of every step, or a dict of them by sensor.

        Unless the run had `keep="all"`, the first use runs the filter again to get them.
        """
        if self._innovation is None:
            if self._compute_innovation is None:
                raise AttributeError("this track has no innovations; run with keep='all'")
            self._innovation, self._compute_innovation = self._compute_innovation(), None
        return self._innovation

    def __getitem__(self, index: Any) -> Belief:
        return self._require_beliefs()[index]

    def __len__(self) -> int:
        return len(self.status)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compute_innovation": None}

    def __repr__(self) -> str:
        return f"Track(shape={tuple(self.status.shape)}, backend={self.backend!r})"

    def _require_beliefs(self) -> Belief:
        if self._beliefs is None:
            raise AttributeError("this track kept no covariances; run with keep='beliefs'")
        return self._beliefs
