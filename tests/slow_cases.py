"""The cases of parametrised tests that are left to the long run, since quicker ones cover their mechanism."""

import re

#: For each test, a pattern that is searched for in the ids of its cases.
SLOW_CASES = {
    # Every field's gradient is checked, trained by stock SVI and sampled by pyrogp's NUTS.
    "test_stock_nuts_runs": "^(?!(Dense|Ornstein|Neighbors|LowRank|Circulant)-)",
    # These differ from a quick case only in their kernel, their shape or their terms.
    "test_svi_and_predictive": "Seasonal|InPyTorch|Elliptic|Uneven|Yearly|Truncated|MainEffects|Plane|^Walk",
    "test_every_field_is_traced_and_compiled": "Yearly|Truncated|MainEffects|Plane|^Walk",
    "test_every_field_trains": "Yearly|Truncated|MainEffects|Plane|^Walk",
    "test_every_field_with_an_intercept_in_its_loc": "Yearly|Truncated|MainEffects|Plane|^Walk",
    "test_importance_ratios_of_exact_draws_give_the_dense_leave_one_out": "Yearly|Leroux",
    # Each step is also checked without the whitening, and the whitening with a random walk.
    "test_strategies": "whitened (Fisher|NUTS)",
    # The ready-made models share the code that these test.
    "test_a_users_likelihood": "Additive|Sparse|TwoLevel|Latent",
    "test_varying_noise": "Additive|Sparse|Latent",
    "test_every_kind_of_array_gives_the_same_float64_result": "Additive|Sparse|TwoLevel",
    "test_a_copy_of_the_program_predicts_as_the_ready_made_model_does": "additive|two_level",
    # The parts of each of these fits have briefer tests.
    "test_each_likelihood_and_method_finds_the_signal": "gaussian-svi|pseudo-marginal",
    "test_a_varying_length_scale_beats_a_constant_one": "^se$",
    "test_a_cycle_is_neither_taken_for_noise_nor_absorbs_it": "30-TwoLevel|13-Spatial",
    "test_every_kind_samples_plots_and_saves": "negative_binomial",
    "test_every_sampler_runs_and_predicts": "two levels|scattered|, se",
    # Each field's own values and gradients are compared on the device.
    "test_handlers_and_guides": "GMRF|Circulant|Kronecker|Varying",
    # Every method is also resumed after simulated interruptions.
    "test_a_real_signal_loses_nothing": "SIGKILL",
}


def is_slow(name: str) -> bool:
    """Whether a case, named as in ``test_fit[Dense]``, is one of these."""
    test, _, case = name.removesuffix("]").partition("[")
    return test in SLOW_CASES and re.search(SLOW_CASES[test], case) is not None
