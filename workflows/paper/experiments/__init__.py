"""One experiment a module.

Each has `RUNS`, the number of trials in the full and in the quick mode, and `trial(seed, quick)`,
which yields one trial's measurements as records.
"""

from workflows.paper.experiments import budget, decay, memory, power, ridge, scatter, spectral, svm

EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module
    for module in (memory, scatter, decay, spectral, power, svm, ridge, budget)
}
