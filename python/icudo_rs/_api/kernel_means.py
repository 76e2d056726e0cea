"""The `Statistic` of a call that takes a kernel, which is the kernel's mean."""

from collections.abc import Sequence

from icudo_rs._kernels.built_in import BuiltInKernel
from icudo_rs._kernels.kernel import KernelLike, build_kernel_definition
from icudo_rs._methods.statistic import ArgumentGroups, Statistic


def make_mean_statistic(kernel: KernelLike, sample_count: int) -> Statistic:
    definition = build_kernel_definition(kernel, sample_count)
    if not isinstance(definition, BuiltInKernel):
        return Statistic("U-statistic", definition)
    from icudo_rs._api.built_ins import make_built_in_statistic  # Lazy: loads sorting and tiles.

    return make_built_in_statistic(definition)


def label_samples(samples: Sequence[object]) -> ArgumentGroups:
    """Wrap each sample in an argument group, under the name `samples[i]`."""
    return [{f"samples[{index}]": sample} for index, sample in enumerate(samples)]
