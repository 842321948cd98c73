"""The papers' experiments. Imports nothing heavy: `rpca --help` loads it."""

# Each name, and the module and function that run it.
EXPERIMENTS = {
    "candes-table1": ("candes", "exact_recovery"),
    "candes-figure1": ("candes", "phase_transitions"),
    "candes-lighting": ("candes", "changing_light"),
    "yi-figure1ac": ("yi", "convergence"),
    "yi-figure1b": ("yi", "scaling"),
    "yi-figure2": ("yi", "video"),
    "zhang-yang": ("zhang_yang", "figures"),
    "zhang-wang-gu": ("zhang_wang_gu", "tables"),
}
