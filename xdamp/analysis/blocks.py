"""Run a request's jobs: at once, or as one dask task for each chunk of slices."""

import itertools
import threading
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator
from math import prod
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr

from xdamp.analysis.jobs import Context, Job
from xdamp.analysis.progress import Progress
from xdamp.analysis.request import Block, Request
from xdamp.errors import each_warning_once
from xdamp.inference.analysis import Analysis
from xdamp.inference.linear import Workspace
from xdamp.observations import Status, warn_dropped

#: Bytes of lazy results that a Posterior remembers, so that outputs computed one by one share a solve.
_REMEMBERED = 256_000_000


def _arranged(request: Request, layer: xr.Variable) -> xr.Variable:
    """With every dimension in the jobs' order, at length one where the layer lacks it."""
    dims = request.batch_dims + request.solved_dims
    return layer.set_dims({dim: layer.sizes.get(dim, 1) for dim in dims}).transpose(*dims)


def _span(request: Request, layer: Any, span: range) -> Any:
    axis = len(request.batch_dims)
    if request.time_dim is None or layer.shape[axis] == 1:
        return layer
    return layer[(slice(None),) * axis + (slice(span.start, span.stop),)]


def layers_of(request: Request, block: Block, span: range) -> list[Any]:
    """One job's, which stay lazy if they are."""
    found = []
    for layer in request.layers:
        part = {
            dim: slice(along.start, along.stop) for dim, along in zip(request.batch_dims, block, strict=True)
        }
        part[request.time_dim] = slice(span.start, span.stop)
        found.append(_arranged(request, layer.isel(part, "ignore")).data)
    return found


#: Gives the arguments that follow a task's own, for each job; or None if the job is not needed.
Arguments = Callable[[Job], tuple[Any, ...] | None]


class Eager:
    """The outputs of one of ``Job``'s methods, for the whole field."""

    def __init__(self, runner: "Runner", task: str, arguments: Arguments) -> None:
        request = self._request = runner.request
        self.jobs, self._parts = [], []
        slices = prod(request.field.sizes[dim] for dim in request.batch_dims) * len(request.windows)
        with Progress(runner.progress, slices, str(request.field.name or "")) as bar:
            for job, analyses in runner.analyses():
                if (extra := arguments(job)) is not None:
                    self.jobs.append(job)
                    self._parts.append(getattr(job, task)(analyses, Context(runner.workspace, bar), *extra))

    def field(self, name: str, extra: tuple[int, ...] = ()) -> Any:
        """Along the batch dimensions, then the ``extra`` axes, then the solved dimensions."""
        parts = [part[name] for part in self._parts]
        return (
            parts[0] if len(parts) == 1 else np.concatenate(parts, len(self._request.batch_dims) + len(extra))
        )

    def figures(self, count: int) -> Any:
        """Along the batch dimensions, then the windows, then ``count`` figures."""
        return np.stack([part["figures"] for part in self._parts], -2)

    def collect(self, name: str) -> list[Any]:
        return [part[name] for part in self._parts]


class _Memory:
    """Results up to a budget. It stays in its process."""

    def __init__(self, budget: int = 0) -> None:
        self.results: dict[Hashable, dict[str, Any]] = {}
        #: Outside the budget: they are small, and a long series would be solved again to list its reports.
        self.feedback: dict[Hashable, Any] = {}
        self._budget, self._lock, self._warned = budget, threading.Lock(), False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Memory, ()

    def is_first_warning(self) -> bool:
        with self._lock:
            first, self._warned = not self._warned, True
        return first

    def keep(self, key: Hashable, result: dict[str, Any]) -> None:
        size = sum(getattr(part, "nbytes", 0) for part in result.values())
        with self._lock:
            if size <= self._budget:
                self.results[key], self._budget = _copied(result), self._budget - size


def _copied(result: dict[str, Any]) -> dict[str, Any]:
    return {name: part.copy() if isinstance(part, np.ndarray) else part for name, part in result.items()}


class _Task:
    def __init__(
        self, job: Job, task: str, extra: tuple[Any, ...], workspace: Workspace, memory: _Memory, whole: bool
    ) -> None:
        self.job, self.task, self.extra, self.workspace, self.memory = job, task, extra, workspace, memory
        self.key, self.whole = uuid.uuid4().hex, whole

    def __dask_tokenize__(self) -> str:
        return self.key

    @each_warning_once()
    def __call__(self, *layers: Any) -> dict[str, Any]:
        if (result := self.memory.results.get(self.key)) is not None:
            return _copied(result)
        analyses = self.job.analyses([*map(np.asarray, layers)])
        result = getattr(self.job, self.task)(analyses, Context(self.workspace, Progress()), *self.extra)
        if "feedback" in result:
            if self.job.plan.detail:
                self.memory.feedback[self.key] = result["feedback"]
            # The other reasons were known, and given, before the field was read.
            known = np.concatenate([group.rows[group.status != 0] for group in self.job.reports])
            status = result["feedback"].status[~np.isin(result["feedback"].rows, known)]
            if ((status != 0) & (status != Status.THINNED)).any() and self.memory.is_first_warning():
                warn_dropped(status, self.whole)
        self.memory.keep(self.key, result)
        return result


class Lazy:
    """The same as dask arrays, which all draw on the one task for a chunk."""

    def __init__(self, runner: "Runner", task: str, arguments: Arguments) -> None:
        from dask.highlevelgraph import HighLevelGraph

        request = runner.request
        self._request, self._name = request, f"xdamp-{task}-{uuid.uuid4().hex}"
        chunked = [layer.chunksizes for layer in (request.field.variable, *request.layers) if layer.chunks]
        self._chunks = [
            next((sizes[dim] for sizes in chunked if dim in sizes), (request.field.sizes[dim],))
            for dim in request.batch_dims
        ]
        layers = [self._blocked(layer) for layer in request.layers]
        memory = self._memory = _Memory(_REMEMBERED if request.plan.detail and task == "analyse" else 0)
        edges = [list(itertools.pairwise(itertools.accumulate(sizes, initial=0))) for sizes in self._chunks]
        self._tasks: dict[Any, Any] = {}
        whole = prod(map(len, edges)) * len(request.windows) == 1
        indices = list(np.ndindex(*map(len, edges), len(request.windows)))
        blocks = [tuple(range(*edge[i]) for edge, i in zip(edges, index, strict=False)) for index in indices]
        jobs = request.jobs(zip(blocks, (request.windows[index[-1]] for index in indices), strict=True))
        self.jobs = []
        for index, job in zip(indices, jobs, strict=True):
            if (extra := arguments(job)) is None:
                continue
            at = index if request.time_dim is not None else index[:-1]
            at += (0,) * (len(request.batch_dims + request.solved_dims) - len(at))
            keys = [(a.name, *(i % n for i, n in zip(at, a.numblocks, strict=True))) for a in layers]
            self.jobs.append(job)
            self._tasks[self._name, *index] = (
                _Task(job, task, extra, runner.workspace, memory, whole),
                *keys,
            )
        self._graph = HighLevelGraph.from_collections(self._name, self._tasks, layers)

    def _blocked(self, layer: xr.Variable) -> Any:
        """A block for each chunk of slices and each window, whole in the horizontal."""
        import dask.array as da

        request, data = self._request, _arranged(self._request, layer).data
        batches = [sizes if n > 1 else (1,) for sizes, n in zip(self._chunks, data.shape, strict=False)]
        chunks = (*batches, *[-1] * len(request.solved_dims))
        if layer.chunks is None:
            data = da.from_array(data, chunks, name=False)
        if request.time_dim is None or data.shape[len(batches)] == 1:
            return data.rechunk(chunks)
        return da.concatenate(
            [_span(request, data, w.span).rechunk(chunks) for w in request.windows], len(batches)
        )

    def _array(
        self, name: str, pick: Any, chunks: list[tuple[int, ...]], dtype: Any, window_axis: int
    ) -> Any:
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph

        own = f"{name}-{self._name}"
        tasks: dict[Any, Any] = {}
        for key in self._tasks:
            index = [*key[1:-1], *[0] * (len(chunks) - len(self._chunks))]
            index[window_axis] = key[-1]
            tasks[own, *index] = (pick, key, name)
        graph = HighLevelGraph(
            {**self._graph.layers, own: tasks}, {**self._graph.dependencies, own: {self._name}}
        )
        return da.Array(graph, own, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))

    def field(self, name: str, extra: tuple[int, ...] = ()) -> Any:
        request = self._request
        times = [] if request.time_dim is None else [tuple(len(window.core) for window in request.windows)]
        whole = request.solved_dims[len(times) :]
        chunks = [
            *self._chunks,
            *((n,) for n in extra),
            *times,
            *((request.field.sizes[dim],) for dim in whole),
        ]
        return self._array(name, getitem, chunks, request.plan.dtype, len(self._chunks) + len(extra))

    def figures(self, count: int) -> Any:
        chunks = [*self._chunks, (1,) * len(self._request.windows), (count,)]
        return self._array("figures", _with_window_axis, chunks, float, -2)

    def collect(self, name: str) -> list[Any]:
        import dask
        from dask.delayed import Delayed

        if name == "feedback" and len(self._memory.feedback) == len(self._tasks):
            return [self._memory.feedback[task.key] for task, *_ in self._tasks.values()]
        results: list[Any] = [Delayed(key, self._graph, layer=self._name) for key in self._tasks]
        return list(dask.compute(*(result[name] for result in results)))


def _with_window_axis(result: dict[str, Any], name: str) -> np.ndarray:
    return result[name][..., None, :]


class Runner:
    """Runs a request's tasks. An eager posterior keeps each slice's analysis for later tasks."""

    def __init__(self, request: Request, progress: bool | None) -> None:
        self.request, self.progress, self.workspace = request, progress, Workspace()
        self._kept: list[tuple[Job, list[Analysis]]] = []

    def run(self, task: str, arguments: Arguments = lambda _: ()) -> Eager | Lazy:
        return (Lazy if self.request.is_lazy else Eager)(self, task, arguments)

    def analyses(self) -> Iterator[tuple[Job, Iterable[Analysis]]]:
        request = self.request
        if self._kept:
            yield from self._kept
            return
        block = tuple(range(request.field.sizes[dim]) for dim in request.batch_dims)
        for job in request.jobs((block, window) for window in request.windows):
            analyses = job.analyses(
                [np.asarray(layer) for layer in layers_of(request, block, job.window.span)]
            )
            if request.plan.detail:
                self._kept.append((job, []))
                analyses = _keeping(analyses, self._kept[-1][1])
            yield job, analyses


def _keeping(analyses: Iterator[Analysis], kept: list[Analysis]) -> Iterator[Analysis]:
    for analysis in analyses:
        kept.append(analysis)
        yield analysis
