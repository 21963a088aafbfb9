"""The tuned constants of ARQ2+. `python -m bench.tune` measures a change to any in `Tuning`."""

import math
from typing import Any, NamedTuple

# These fix shapes, or what is compiled.
MODEL_LIMIT = 40  # the most coordinates for a search on a fitted model
FULL_LIMIT = 100  # for a full covariance; names below say "many" for more than this
EVOLUTION_LIMIT = 1000  # for differential evolution, large batches and a long curvature memory
NEWTON_LIMIT = 200  # for descents on the Jacobian of the residuals and constraints
TRAINING_LEAST = 40  # the fewest coordinates for which the training strategy takes over under noise
OPENING_DESCENT_LIMIT = 20  # up to which the wide form has no descent: CMA-ES is as quick
NEWTON_BATCH = 32
MODEL_BATCH = 4  # the most trials from one fit
SURROGATE_POINTS = 96
SURROGATE_CANDIDATES = 256
GAUSSIAN_SAMPLES, GAUSSIAN_BATCH = 192, 64  # the most in a generation, and in one batch of it
EVOLUTION_MEMBERS = 288
EVOLUTION_WITNESSES = 8  # the best members, which are tested for crowding towards the bounds
EVOLUTION_TRIALS = 64  # in a batch
MIRRORED_PAIRS = 11
MIRRORED_GROUP = 32  # neighbouring coordinates that adapt their scales together
BLOCK = 24  # rows that a CPU evaluates at once: a generation of the mirrored search
NARROW_BLOCK, NARROW_BLOCK_LIMIT = 12, 11  # the same, up to that many coordinates
LINE_SAMPLES, LINE_DEPTH = 74, 6  # along one axis of a separable objective, and in one batch
LINE_LENGTHS = (1 / 9, 1 / 3, 1.0, 3.0, 9.0)  # of one line search, in units of the Newton step


class Tuning(NamedTuple):
    """A paragraph for each search, and one for the wide form.

    Distances are in box widths, and a face is a bound.
    """

    start_share: float = 0.03
    start_least: float = 4
    start_most_if_open: float = 8
    start_mean_below: float = 200
    outclassed: float = 1000
    holder_distance: float = 0.01
    holder_favour: float = 4
    face_distance: float = 0.003
    face_turn_least: float = 2500

    quadratic_alone_below: float = 40
    quadratic_below_budget: float = 150
    quadratic_share: float = 1
    quadratic_lead: float = 25
    quadratic_exhausted: float = 1e-5
    quadratic_reach: float = 4
    quadratic_closing: float = 3
    quadratic_iterations: float = 250
    quadratic_radius: float = 0.54
    quadratic_widest: float = 0.099
    quadratic_kept_promise: float = 2.6
    quadratic_growth: float = 3.5
    quadratic_shrink: float = 0.093
    quadratic_shrink_power: float = 2.7
    quadratic_follow: float = 0.2
    quadratic_doubt: float = 8.8
    quadratic_reshape: float = 0.26
    quadratic_reshape_slope: float = 0.75
    quadratic_patience: float = 16
    prior_round: float = 4.4
    prior_axes: float = 1.4
    prior_any: float = -2.5
    prior_error: float = 0.34
    prior_noise: float = -11
    prior_floor: float = 0.7
    prior_pace: float = 1.3

    surrogate_below_budget: float = 1000
    surrogate_turn: float = 250
    surrogate_iterations: float = 100
    surrogate_length: float = 0.4
    surrogate_log_noise: float = -6
    surrogate_knee: float = 0.7
    surrogate_finest: float = 0.02
    surrogate_greed: float = 6
    surrogate_prior: float = 0.7
    surrogate_pace: float = 0.2

    descent_share: float = 0.35
    descent_turn: float = 0.45
    descent_shortest: float = 150
    descent_longest: float = 450
    descent_pause: float = 60
    descent_least_left: float = 3
    descent_least_budget_if_many: float = 50
    descent_lead: float = 10
    descent_stretch: float = 3.5
    descent_near_enough: float = 0.2
    descent_shortening: float = 0.06
    descent_brief_until: float = 0.0003
    descent_boldness: float = 3
    descent_hop: float = 0.3
    descent_first_step: float = 0.2
    descent_roughness: float = 7
    descent_patience: float = 30
    descent_known_radius: float = 0.1
    descent_share_if_rough: float = 0.01
    descent_settled: float = 30
    descent_refining: float = 100
    descent_starts: float = 200
    descent_starts_share: float = 0.2

    coordinates_share: float = 0.03
    coordinates_least_budget: float = 50
    coordinates_turn: float = 0.02
    coordinates_shortest: float = 4
    coordinates_longest: float = 60
    coordinates_starts: float = 3
    coordinates_patience: float = 400
    coordinates_first_scale: float = 0.05
    coordinates_short_jumps: float = 0.75
    coordinates_after_jump: float = 0.1
    coordinates_growth: float = 1.5
    coordinates_shrink: float = 0.15
    coordinates_finest: float = 100

    lines_turn: float = 0.8
    lines_gain: float = 0.003

    gaussian_step: float = 0.1
    gaussian_step_if_many: float = 0.25
    gaussian_generations: float = 6
    gaussian_patience: float = 2
    gaussian_idle: float = 8
    gaussian_idle_shrink: float = 0.93
    gaussian_overrun: float = 0.1
    wide_share: float = 0.3
    wide_first_turn: float = 0.25
    wide_turn: float = 0.2
    wide_shortest: float = 650
    wide_shortest_at_most: float = 15_000
    wide_waits_from: float = 500
    wide_deep_least: float = 400
    wide_deep_longest: float = 3000
    wide_deep_turn: float = 0.9
    wide_deep_step: float = 0.14
    local_below_budget: float = 50
    local_step: float = 0.03
    local_samples: float = 2
    local_share: float = 0.04
    local_turn: float = 500
    local_lead: float = 10

    mirrored_share: float = 1
    mirrored_below_budget: float = 300
    mirrored_turn: float = 0.5
    mirrored_step: float = 0.1
    mirrored_probe: float = 0.5
    mirrored_closing_in: float = 0
    mirrored_first_move: float = 0.8
    mirrored_first_parents: float = 0.06
    mirrored_pace: float = 1.7
    mirrored_learning: float = 1
    mirrored_daring: float = 0.25
    mirrored_adaptation: float = 0.12
    mirrored_shortest: float = 20
    mirrored_step_if_open: float = 2
    mirrored_retreat: float = 0.5
    mirrored_memory: float = 0.11
    mirrored_rugged_lead: float = 0.5
    mirrored_smooth_lead: float = 0.78
    mirrored_greed: float = 3
    mirrored_chance: float = 0.53
    mirrored_trend_gain: float = 1.5
    mirrored_creep: float = 0.04
    mirrored_creep_until: float = 3
    mirrored_late: float = 0.2
    mirrored_late_least: float = 1200
    mirrored_settling: float = 0.6
    mirrored_bend: float = 0.2
    mirrored_checks: float = 0.15
    mirrored_roaming: float = 2000
    clearly_rugged_lead: float = 0.35
    rugged_sharing: float = 1
    rugged_fading: float = 12
    restrained_step_if_open: float = 1.5
    restrained_pace: float = 0.75
    restrained_creep: float = 0.08
    restrained_creep_until: float = 1.1
    restrained_below_trend: float = 0.25
    restrained_outclassed: float = 8
    becalmed_below: float = 0.03
    becalmed_creep: float = 0.3
    becalmed_until: float = 14

    evolution_share: float = 0.5
    evolution_least_budget: float = 300
    evolution_turn: float = 0.89
    evolution_turn_if_rough: float = 0.6
    evolution_longest: float = 5000
    evolution_size: float = 0.95
    evolution_fewest: float = 7
    evolution_gathered: float = 0.014
    evolution_early: float = 0.45
    evolution_pace: float = 0.13
    evolution_rate_spread: float = 0.28
    evolution_scale: float = 0.38
    evolution_scale_gain: float = 0.3
    evolution_scale_spread: float = 0.07
    evolution_top: float = 0.8
    evolution_greed: float = 5
    evolution_late: float = 0.35
    evolution_calm: float = 4
    evolution_bold_late: float = 0.9
    evolution_bold_early: float = 0.04
    evolution_bold_often: float = 0.6
    evolution_bold_least: float = 0.45
    evolution_bold_range: float = 0.75
    evolution_bold_top: float = 0.13
    evolution_central: float = 0.09
    evolution_central_scale: float = 0.73
    evolution_near: float = 0.9
    evolution_near_turn: float = 500
    evolution_near_size: float = 0.3
    evolution_nearest: float = 0.05
    evolution_farthest: float = 0.2
    evolution_classic_turn: float = 2000
    evolution_classic_size: float = 0.4
    evolution_classic_least: float = 0.2
    evolution_classic_rate: float = 0.45
    evolution_classic_range: float = 0.75
    evolution_face_share: float = 0.25
    evolution_rim: float = 0.1
    evolution_rim_share: float = 0.3
    evolution_classic_on_faces: float = 0.47
    evolution_top_on_faces: float = 0.5
    evolution_least_on_faces: float = 0.9

    brief_below_steps: float = 20
    opening_sweeps: float = 2
    opening_iterations: float = 10
    opening_descent: float = 0.012
    opening_descent_most: float = 0.6
    opening_turn: float = 0.4
    global_least: float = 1000
    global_least_steps: float = 500
    global_reserve: float = 0.4
    global_shortest: float = 150
    global_turn: float = 0.8
    global_longest: float = 100
    global_later: float = 10
    restart_local: float = 0.5
    restart_generations: float = 8
    restart_most_samples: float = 300
    spare_finest: float = 1e-4


WIDE_FORM = Tuning(outclassed=30)

# What changes for a run of the wide form with very few steps.
BRIEF: dict[str, Any] = {
    "mirrored_step": 0.13,
    "mirrored_pace": 2.4,
    "mirrored_learning": 0.2,
    "mirrored_retreat": 0.3,
    "mirrored_greed": 6,
    "mirrored_closing_in": 0.3,
    "mirrored_rugged_lead": 0.65,
    "mirrored_smooth_lead": 0.95,
    "mirrored_roaming": math.inf,
}
# From a start it moves more boldly, or a control loop would keep a poor plan from step to step.
BRIEF_IF_OPEN = BRIEF | {
    "mirrored_step_if_open": 1.05,
    "mirrored_pace": 4.9,
    "mirrored_learning": 0.6,
    "mirrored_retreat": 0.57,
    "mirrored_greed": 11,
    "mirrored_closing_in": 0.35,
    "mirrored_first_move": 1,
    "mirrored_daring": 0.68,
    "mirrored_settling": 0.18,
    "mirrored_rugged_lead": 0.5,
}

UNDER_NOISE = Tuning(
    wide_first_turn=1.0,
    wide_turn=1.0,
    evolution_share=0,
    mirrored_greed=0.1,
    mirrored_creep=0.12,
    mirrored_creep_until=30,
    mirrored_late_least=1,
    mirrored_roaming=math.inf,
)


class NewtonTuning(NamedTuple):
    """`fit_` is for residuals alone, and `sqp_` for problems with constraints or equalities."""

    share: float = 1
    waste_weight: float = 3
    closing: float = 40
    closing_share: float = 0.15
    resume_period: int = 4
    part_most: float = 0.6
    corrections: int = 3
    good: float = 0.7
    poor: float = 0.2
    growth: float = 2
    shrink: float = 0.3
    second_radius: float = 1e-3
    misses: int = 7
    patience: float = 6
    open_grace: float = 15
    crawl: float = 0.02
    crawls: int = 5
    slack_chance: float = 0.4
    slack_most: float = 0.03
    slack_range: float = 0.003

    fit_lead: float = 500
    fit_iterations: float = 60
    fit_starts: float = 1
    fit_radius: float = 0.2
    fit_rough: float = 1e-3
    fit_scan: float = 0.5
    fit_scan_length: float = 5
    fit_scan_more: float = 1
    fit_part: float = 0.1
    fit_coast_above: float = 0.3
    fit_coast_gain: float = 0.5
    fit_curved: float = 0.9
    fit_floor_power: float = 0.3
    fit_correct_below: float = 0.7
    fit_to_bound: float = 0.7
    fit_near_bound: float = 1e-3

    sqp_lead: float = 250
    sqp_iterations: float = 100
    sqp_radius: float = 0.5
    sqp_hop: float = 0.15
    sqp_hop_reach: float = 0.3
    sqp_part: float = 0.4
    sqp_floor_power: float = 0.15
    sqp_starts: float = 0
    sqp_first_step: float = 0.3
    sqp_margin: float = 0.1
    sqp_correction_reach: float = 1.5
    sqp_correct_below: float = 0.5
    sqp_price_power: float = 0.35
    sqp_weight: float = 1.5
    sqp_least_weight: float = 0.01
    sqp_weight_decay: float = 0.3


class TrainingTuning(NamedTuple):
    """Of the training strategy, where the points of a batch share their noise, or have none."""

    greed: float = 0.62
    lag: float = 1.35  # the log-odds that a sample is worse than the mean, at which σ rests
    adaptation: float = 0.33
    adaptation_age: float = 14
    restraint: float = 0.8
    usual_size: float = 0.8
    usual_scale: float = 0.6
    rate: float = 0.44
    patience: float = 0.46  # the power of the budget by which the rate falls
    warmup: float = 0.7
    decay: float = 0.19
    caution: float = 0.84
    jitter: float = 0.085  # how often the average may beat the mean, on balance
    gain_pace: float = 0.2
    gain_below: float = 2
    gain_above: float = 1.5
    window: float = 0.11
    longest_window: float = 20
    own_scale: float = 0.34
    near_scale: float = 0.08
    far_scale: float = 0.01
    fading: float = 0.002
    outward: float = 0  # the spread of the samples along the line from the start


# Where each point has its own noise, ranks say less: σ is larger, and all adapts more slowly.
OWN_NOISE = TrainingTuning(
    greed=0.12,
    lag=2.3,
    adaptation=0.12,
    adaptation_age=3,
    restraint=4.4,
    usual_size=0.55,
    usual_scale=0.95,
    patience=0.42,
    warmup=1.7,
    decay=0.9,
    caution=0.6,
    jitter=0.12,
    gain_pace=0.35,
    window=0.085,
    longest_window=80,
    own_scale=0.15,
    near_scale=0.16,
    far_scale=0.035,
    outward=0.13,
)
