"""The tuned numbers that a run keeps, each with its reason.

One set serves every problem. It is saved with a run, and a resumed run keeps the one that it began with.
It lives in the lowest layer because all the others read it.
"""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any


@dataclass(frozen=True)
class Tuning:
    # Which episodes count
    settling_share: float = 0.1  # of the episodes since the level arrived; the proposal is still moving in these
    least_settling_share: float = 0.05  # after a short climb, since a proposal that climbs easily settles soon
    settling_climbs: float = 0.4  # between the two: settling takes this share of what the climb took
    settling_episodes: int = 500  # or this many, since a climb is also short where the score gives no hint
    common_event: float = 0.5  # when the nominal fails this often, counting needs no help and has an exact interval

    # Batches and stopping
    batch_sizes: tuple[int, ...] = (125, 250, 500)  # each splits evenly into waves, and so among workers
    min_batches: int = 40  # a climb needs about this many, so the largest size that leaves them is used
    brisk_share: float = 0.12  # of a batch, as effective episodes above the new level; then a smaller one climbs as far
    first_timed_batch: int = 16  # under a time limit, until an episode's cost is known
    guessed_length: int = 200  # under a limit on steps, until an episode's length is known
    frozen_batch: int = 2_000  # with nothing to learn, only memory limits a batch
    counting_after: int = 10_000  # episodes after which Monte Carlo's batches grow, to spread their overhead
    counting_share: int = 10  # such a batch is this many times smaller than the run, so that a stop comes in time
    counting_steps: int = 200_000  # and holds at most this many steps, for memory
    max_episodes: int = 1_000_000  # with only an error target, a problem that never meets it must still end
    confirmation: float = 1.25  # an error looks smallest just when the large weights have been missed
    plain_width: int = 32  # enough to spread a forward pass, and few enough for heavy simulators to fit in memory
    shared_controller_width: int = 64  # where they share a controller's call too, which costs as much as their steps
    batched_width: int = 10_000  # more than any batch that learns

    # The level. Each pair runs from unhurried to as fast as is still worth trying.
    level_window: int = 3  # batches; one alone is too noisy, and older ones come from poorer proposals
    max_level_window: int = 40  # the window grows while the level is stalled, to gather the scouts' few finds
    kept_weight: tuple[float, float] = (0.3, 0.1)  # of the probability above the old level, so every mode keeps up
    size_to_rise: tuple[float, float] = (30.0, 8.0)  # effective episodes above the new level, enough to learn from
    elite_fraction_factor: tuple[float, float] = (1.0, 0.1)  # a hurried level may pass more of the batch
    hurry_between: tuple[float, float] = (0.2, 0.6)  # shares of the budget; a late arrival leaves nothing to count
    patience: int = 8  # batches without a rise before the level is fully hurried
    max_least_size: float = 100.0  # a wide action needs an effective episode a dimension, up to what a batch can give

    # The proposal
    max_full_rank: int = 8  # in more dimensions a full mixture has more outputs than the elites can teach
    wide_rank: int = 4  # the subspace that is tilted then
    line_components: int = 4  # in one dimension: two for each side
    space_components: int = 8  # in more: room for more modes
    component_spread: float = 0.3  # of their first means; equal components would get equal gradients for ever
    max_log_scale: float = 3.0  # keeps a bad gradient step from overflowing a deviation
    roughness: float = 10.0  # the penalty on components that change shape with the state, and so memorise
    scale_roughness: float = 4.0  # deviations are the easier to overfit, so theirs counts this much more
    min_category_ratio: float = 1e-3  # CEM may make no possible category impossible, which would be a bias

    # Edges
    first_softness: float = 5.0  # so soft that a component starts as its wide twin, yet can still tell a gradient
    least_edge_width: float = 0.07  # in deviations; a sharper edge gains little, and cuts off unseen failures
    least_edge_scale: float = 0.05  # where one draw decides, since its failures may lie in a sliver
    wide_share: float = 0.12  # of an edge's draws for its twin; a weight is at most 8.3 times what a plain shift gives

    # What opens an episode: its start, and values that are held while others keep changing
    start_candidates: int = 64  # where resets are batched; they leave a 64th of the start's variance
    uniform_starts: float = 0.02  # the least share of a start's chance that ignores the preference, to bound its weight
    doubted_elites: float = 30.0  # with this few effective elites that share is half, or one mode's starts take over
    opening_width: int = 32  # the networks see one state an episode
    opening_rows: int = 256  # more cost time, and gain nothing
    start_steps: int = 20  # after each batch, to keep up with the level
    held_steps: int = 40  # after each batch; a tilt has more to learn than a preference
    trial_start_steps: int = 80  # from scratch, to see what choosing the start would gain
    least_trial_elites: float = 50.0  # effective ones; with fewer that gain is a guess
    suggested_gain: float = 1.3  # that gain is a lower bound; on the pendulum 1.7 stands for about 4

    # Tilting the control
    candidates: int = 32  # at each step; half as many fatten the weights' tail, and four times as many gain nothing
    nominal_candidates: float = 0.2  # their share from the nominal, for a control that the tilt neglects
    tempers: tuple[float, ...] = (1.0, 1.4, 0.7)  # bolder and milder copies draw what the preferences misjudge
    temper_shares: tuple[float, ...] = (0.6, 0.25, 0.15)  # more for the copies costs effective episodes
    training_candidates: int = 8  # a fit gains more from further steps than from further candidates
    max_selected_size: int = 256  # of a draw; beyond it the candidates cost more than most simulators
    max_kinds: int = 12  # of control; the rest count as one
    min_repeats: int = 10  # in a batch, which no value of a continuous control reaches by chance
    first_exponent_logit: float = -2.0  # a kind starts nearly nominal within; the other controls start nearly tilted
    model_width: int = 32  # the controller's model runs on every candidate, so it is small
    model_gain: float = 4.0  # on its logits, since a controller's edges are sharp
    model_rate: float = 1e-2  # every step teaches it, so it needs no caution
    model_rows: int = 1_024  # only the few near an edge have a gradient
    model_steps: int = 30  # after each batch; it then mistakes a few controls in a thousand
    first_model_steps: int = 200  # from scratch
    preference_width: int = 64  # a narrower network loses a fifth of the effective episodes
    preference_rows: int = 1_536  # a step tells little of a preference, so its gradient is noisy
    steps_a_row: int = 16  # of the last batch; with fewer, both fits would see each step more than twice
    min_selection_rows: int = 256  # fewer would be no faster
    preference_steps: int = 30  # after each batch; twice as many gain a tenth

    # The specialist's share of what the learned proposals draw
    form_floor: float = 0.1  # for it and for the network, so that each can find what the other has lost
    form_step: float = 0.3  # towards one batch's verdict, which is noisy

    # Routes
    min_route_normals: int = 5  # with fewer, the network has a component for each side of each
    max_route_size: int = 1_024  # of a draw or a state; beyond it their fit costs more than the network's
    max_routes: int = 48  # every step is weighed on each
    route_floor: float = 0.3  # the share that they split equally
    route_memories: tuple[float, ...] = (2.0, 8.0, 32.0)  # steps; two are needed to tell a place from a speed
    route_width: int = 24  # the network has few inputs, and runs once for each route
    route_components: int = 2  # with one, a fast channel among slow ones triples the error; a third gains little
    first_jolt: float = 0.6  # the last component's mean at first, as a share of a route's whole push
    first_jolt_logit: float = -3.0  # which suits about one step of an episode
    route_episodes: int = 4_000  # the latest above a level; a hundred a route fix its direction
    route_teachers: float = 1_000.0  # effective elites that need no help from the levels before
    route_rate: float = 1e-2  # the network is too small to memorise
    route_rows: int = 1_024  # most steps hardly push, so a gradient is noisy
    route_steps: int = 30  # after each batch, to keep up with the level
    first_route_steps: int = 100  # from scratch
    refit_growth: float = 1.1  # of the run between fits, once the level has arrived; fewer new episodes change little
    gauge_rows: int = 8_192  # several for each column of the widest state
    route_scales: tuple[float, float] = (0.3, 3.0)  # so that a fit to few episodes cannot collapse or run away
    along_route_weight: float = 0.05  # of the nominal deviation, for a normal that is seen only along routes
    trial_routes: int = 12  # at a time, so that each gets a few episodes of a batch
    trial_shares: tuple[float, float] = (0.2, 0.05)  # of the routes' episodes, while failures are few and after
    least_leverage: float = 0.5  # of a column's other variance in a step; with less, its direction is too blurred
    least_spanned: float = 0.3  # a singular value of the routes' directions; a smaller one is their errors'
    cluster_rounds: int = 3  # after each batch; with the next, enough to find a dozen ways to fail in the first
    cluster_newcomers: int = 6  # in a round
    cluster_iterations: int = 8  # in a round; the next batch goes on from there
    cluster_gap: float = 3.0  # the squared distance within which two unit normals make one hump
    cluster_error_factor: float = 2.0  # on the centres' errors, since clusters move apart to fit noise
    covered_share: float = 0.9  # of a centre's length; a mode's edge lies a little short of its mean

    # The table
    max_table_moves: int = 64  # combinations of the choices; each must be tried at each state
    max_table_states: int = 8_192  # more than a run's explorers can try
    max_table_entries: int = 2_000_000  # bounds memory, and a saved file
    max_table_work: int = 30_000_000  # bounds a fit to about the network's time
    min_table_visits: float = 4.0  # steps for each state, or the states do not recur
    table_patience: float = 20.0  # mean lengths of an episode, which few exceed unless they are kept going
    explorer_share: float = 0.2  # while it tries moves again, more would cost effective episodes
    untried_share: float = 0.01  # of the known probability; a hundred untried moves get half the explorer's episodes
    recent_share: float = 0.3  # of the steps: what they added to the known probability may be missing once more

    # The networks' inputs
    standardizer_rows: int = 2_048  # of each batch; enough for a mean and a spread
    input_gain: float = 1.5  # the ideal proposal turns between modes within a fraction of the states' spread
    range_in_spreads: float = 8.0  # a floor under the spread, so that a rarely set flag is no huge input
    outlier_ratio: float = 8.0  # largest deviation over the 98th percentile's that marks heavy tails; a normal has 1.5
    tail_ratio: float = 100.0  # the 98th percentile's deviation over the median's that does; a normal has 3.5
    past_gain: float = 0.35  # on a signal's summary, whose figures are so alike that they act as one large input
    least_explained: float = 0.08  # of the scores' ranks, for a further signal's past to be shown
    attention_step: float = 0.2  # towards one batch's verdict, so that the networks can follow
    not_finite_input: float = 8.0  # for infinity, and negated for NaN: beyond all usual inputs, yet harmless

    # Scouts, sized to reach 4 or 5 deviations, or about 8 unlikely choices, whatever the episodes' length
    stalled_scout_share: float = 0.5  # while the score gives nothing to climb, scouts are the only way forward
    steady_variance: float = 12.0  # that the steady scout adds to an episode's summed draws
    steady_choices: float = 8.0  # uniform choices an episode
    max_steady_rate: float = 0.75  # so that a short episode keeps some nominal choices
    bursts: float = 1.5  # an episode; more would blur what caused a failure
    max_burst_rate: float = 0.5  # so that a short episode keeps some calm steps
    burst_scale: float = 4.0  # puts rare single draws within reach
    burst_persistence: float = 0.6  # a controller forgets all but disturbances in a row
    shove_stretches: int = 4  # an episode; twice the steady push, which can hold a control
    slips: float = 0.1  # uniform choices an episode within the learned proposals, to find routes next to known ones
    stalled_slips: float = 1.0  # the same while the level is stalled
    min_draws_a_slip: float = 3.0  # caps their rate in a short episode

    # Training
    buffer_bytes: int = 64 * 2**20  # bounds memory, and a saved file
    levelled_share: float = 0.3  # training weights are capped to this effective share, or the heavy are memorised
    levelled_size: float = 1_000.0  # or to this effective size, which is enough by itself
    scouted_gap: float = 1.0  # log of how much likelier the mixture makes a scout's find than a learned proposal does
    scouted_share: float = 0.1  # of the training weight for such finds, whose own weights are tiny
    scouted_for_full_share: int = 30  # fewer get less, since one stray episode would teach noise
    max_log_emphasis: float = 2.0  # on an elite that the proposal draws too seldom; 0 fits by likelihood alone
    least_whole_episodes: int = 4  # in a gradient step, whose weights are compared with each other
    first_rate: float = 2e-2  # a short run must climb in a few dozen updates
    rate_decay: float = 0.1  # a long one needs a quiet proposal
    decay_episodes: int = 50_000  # by episodes, not by the budget, since a run may stop early
    full_rate_size: float = 2_000.0  # effective elites; fewer get a lower rate, or they would be memorised
    lone_rate: float = 0.07  # where all draws are made at one state, so that only the output's bias learns
    lone_rows: float = 0.5  # of `batch_size` there, since so few numbers need no more
    seat_gain: float = 1.05  # on the second moment, for a component to be moved there; less may be the sample's noise
    max_log_correction: float = 2.0  # caps the off-policy ratio of the baseline's term, against outliers

    # Resting from training
    batches_before_rest: int = 8  # since the level arrived; fewer show no trend
    least_improvement: float = 0.9  # the factor on an episode's variance, as those double, that is worth the time
    resting_growth: float = 1.25  # of their episodes between two updates then; at 1 there is no rest
    surprise: float = 2.0  # a batch with this many times the usual variance holds a failure that is drawn too seldom
    batches_after_surprise: int = 3  # to learn it

    # VB-AIS
    quadrature_nodes: int = 8  # for V in one dimension; they reach 4.1 deviations
    sampled_nodes: int = 12  # in more, where an affordable grid is too coarse to find where Q is large
    max_log_error: float = 2.0  # caps the scale-free loss's gradient, which grows exponentially
    fall_off: float = 3.0  # near misses teach too, yet all together must weigh less than the elites
    max_log_fall: float = 5.0  # below the elites' log-probability; lower values would teach nothing
    log_value_without_levels: float = -20.0  # stands for zero until a level has been passed
    outcome_share: float = 0.2  # of a target from the episode's own outcome, which carries news back in one update
    actor_every: int = 2  # gradient steps; the actor's is the costly one, and follows a slow critic

    # The paper's preset
    pretraining_steps: int = 1_000  # with the next, the paper's 100 epochs of 10,000 points
    pretraining_rows: int = 1_024  # the paper's minibatch
    pretrained_value: float = 0.1  # the paper's
    max_log_replay_weight: float = 30.0  # keeps the squared loss finite in float32

    # When a result is reliable
    min_failures: int = 30  # below this no standard error means much
    min_effective_size: float = 200.0  # below this the standard error of skewed weights is a guess
    max_pareto_k: float = 0.7  # beyond this a mean converges too slowly to trust
    small_size: float = 400.0  # with fewer effective episodes, merely infinite variance is too much already
    max_pareto_k_when_small: float = 0.5  # where the variance becomes infinite
    harmless_share: float = 0.005  # a fitted tail is harmless while its largest weight is a sliver of the estimate
    max_unfound: float = 2.0  # standard errors; the interval reaches no further
    max_disagreement: float = 4.0  # standard errors; chance gives this once in 15,000 comparisons
    min_kept_weight: float = 0.7  # a smaller loss between levels is within what early batches get wrong
    batches_compared: int = 3  # before a level, as many as chose it
    max_undecided_share: float = 0.5  # beyond this the number says more of crashes than of failures

    # The score's tail
    min_tail_size: float = 30.0  # effective episodes above a score, for a band that means something
    batches_near_a_level: int = 4  # the fewest that tell of a score below the threshold
    tail_batch_divisor: int = 3  # otherwise the last third, whose levels lie nearest

    def is_wide(self, n_normals: int) -> bool:
        return n_normals > self.max_full_rank

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "Tuning":
        """A number that did not exist when the run was saved has its default."""
        values: dict[str, Any] = {}
        for field in fields(cls):
            value = saved.get(field.name, field.default)
            values[field.name] = tuple(value) if isinstance(field.default, tuple) else value
            parts = value if isinstance(field.default, tuple) else [value]
            if not all(isinstance(part, Real) and math.isfinite(part) for part in parts):
                raise ValueError(f"{field.name} is not a number")
        return cls(**values)
