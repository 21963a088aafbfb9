"""Which driver serves a call, and which calls none can serve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from arq2_jax.compile.programs import default_device, refuse_if_forked
from arq2_jax.compile.tracing import Scorer, is_tracing
from arq2_jax.drivers import lockstep_loop, multiprocess
from arq2_jax.drivers.base import Driver
from arq2_jax.drivers.fused import FusedDriver
from arq2_jax.drivers.lockstep import LockstepDriver
from arq2_jax.drivers.stepped import SteppedDriver
from arq2_jax.host.driver import HostDriver
from arq2_jax.host.function import Host
from arq2_jax.run.job import Job
from arq2_jax.run.options import CallOptions
from arq2_jax.space.trees import is_traced


class Situation(NamedTuple):
    """What the choice depends on."""

    options: CallOptions
    hosted: bool
    asynchronous: bool
    in_trace: bool
    dtype: np.dtype  # of the search
    dtype_fits: bool  # JAX's present setting has that type

    @property
    def on_mesh(self) -> bool:
        return isinstance(self.options.parallel, Mesh)

    @property
    def distributed(self) -> bool:
        return self.on_mesh and self.options.parallel.is_multi_process

    @property
    def on_tpu(self) -> bool:
        """The search of a host objective runs on the CPU."""
        device = self.options.parallel.devices.flat[0] if self.on_mesh else default_device()
        return device.platform == "tpu" and not self.hosted

    @property
    def in_lockstep(self) -> bool:
        parallel = self.options.parallel
        return default_device().platform != "cpu" if parallel == "auto" else parallel != "map"

    @property
    def needing_python(self) -> list[str]:
        return ["aj.host"] * self.hosted + self.options.needing_python()


# The first that applies is raised.
_REFUSALS: dict[str, Callable[[Situation], Any]] = {
    "log needs an objective that is called from Python: wrap it in aj.host, or record a compiled "
    "one's progress with history=": lambda call: call.options.log and not call.hosted,
    "this search is in float64, which a TPU does not have; pass dtype=np.float32, or run it on the "
    'CPU, inside `with jax.default_device("cpu"):`': lambda call: (
        call.on_tpu and call.dtype == np.float64
    ),
    "{features} cannot work under jit or vmap, where no Python runs between batches, and cannot be "
    "differentiated; call minimize outside the transformation": lambda call: (
        call.in_trace and call.needing_python
    ),
    "dtype=float64 under jit or vmap needs x64 on around the transformation too; call it inside "
    "`with jax.enable_x64(True):`": lambda call: call.in_trace and not call.dtype_fits,
    "parallel=Mesh cannot work under jit inside jax.set_mesh, as the runs need a mesh of their "
    "own; call it outside that block, or outside jit": lambda call: (
        call.in_trace and call.on_mesh and not jax.sharding.get_abstract_mesh().empty
    ),
    "polish=True needs JAX's gradients, so it cannot work with aj.host": lambda call: (
        call.hosted and call.options.polish
    ),
    "aj.host cannot run on a Mesh; spread its calls with host(workers=...)": lambda call: (
        call.hosted and call.on_mesh
    ),
    'aj.host cannot run under parallel="vmap"; leave that out, and pass many points at once with '
    "host(vectorized=True) or host(workers=...)": lambda call: (
        call.hosted and call.options.parallel == "vmap"
    ),
    "pareto and minima cannot work with asynchronous=True, since they compare whole batches; leave "
    "it out, and give a batch for all workers": lambda call: (
        call.asynchronous and call.options.method is not None and call.options.method.returns_set
    ),
    "callback cannot work on a Mesh over several processes: none has all runs": lambda call: (
        call.distributed and call.options.callback is not None
    ),
}

# Up to these, a run's calls from Python cost far less than compiling a loop around the objective.
LARGEST_BUDGET, LARGEST_POPULATION = 20_000, 20_000  # evaluations; numbers


def situation_of(fun: Any, options: CallOptions, dtype: np.dtype) -> Situation:
    """Raises if no driver can serve the call."""
    refuse_if_forked()
    hosts = [f for f in (fun, options.constraints, options.equalities) if isinstance(f, Host)]
    fits = jax.dtypes.canonicalize_dtype(dtype) == dtype
    call = Situation(
        options, bool(hosts), any(f.asynchronous for f in hosts), is_tracing(), dtype, fits
    )
    for message, applies in _REFUSALS.items():
        if applies(call):
            raise ValueError(message.format(features=" and ".join(call.needing_python)))
    return call


def driver_for(call: Situation, job: Job, scorer: Scorer, known: Any) -> Driver:
    """The driver of a call outside a trace. `known` are the points whose values are in `f0`."""
    keys, parallel = call.options.seed.keys, call.options.parallel
    if call.hosted:
        return HostDriver(job, scorer, keys, known)
    if call.in_lockstep:
        keys = multiprocess.own_share(keys, parallel) if call.distributed else keys
        stride = lockstep_loop.stride_for(job) if call.options.callback is None else 0
        return LockstepDriver(job.trimmed(), scorer, keys, parallel, stride)
    if is_small(job):
        return SteppedDriver(job, scorer, keys)
    return FusedDriver(job.trimmed(), scorer, keys)


def batch_in_lockstep(call: Situation, job: Job) -> int | None:
    """The `batch` for a call that gives none, if its runs may be in lockstep."""
    undecided = call.in_trace and call.options.parallel == "auto"
    if not (call.in_lockstep or undecided) or call.hosted or job.batch or job.polish:
        return None
    if is_traced(job.budget):
        return None
    batch = job.method.accelerator_batch(int(job.budget), len(job.lower))
    return batch and max(batch, 0 if job.x0 is None else len(job.x0))


def way_in_trace(call: Situation, scorer: Scorer) -> Mesh | str:
    """Which loop a call inside a trace takes, as `drivers.traced.search` names them."""
    if call.options.parallel == "auto" and any(each.jaxpr.effects for each in scorer.formulas):
        return "vmap" if call.in_lockstep else "map"  # Effects cannot wait for the platform.
    return call.options.parallel


def is_small(job: Job) -> bool:
    """It must not depend on the seeds: the stepped driver rounds otherwise than the fused one."""
    dim = len(job.lower)
    fits = job.method.size(dim) * dim <= LARGEST_POPULATION
    fits &= sum(size or 0 for size in job.sizes) <= LARGEST_POPULATION
    fits &= max(int(job.budget), len(job.marks)) <= LARGEST_BUDGET
    # The training strategy needs whole batches: one key for all, and few passes over its arrays.
    fits &= not job.method.recommends
    fits &= not job.method.returns_set  # Their state is too large to be copied in every step.
    return fits and not job.polish and default_device().platform == "cpu"
