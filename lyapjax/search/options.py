"""The tuning of the search, in one place. It is internal: a user sets only `effort`.

Times and lengths are nondimensional. A margin is a factor on a cost, and a tolerance is relative.
"""

from typing import NamedTuple

from lyapjax.direct.collocation.mesh import COARSE
from lyapjax.direct.collocation.relaxation import Relaxation
from lyapjax.direct.equinoctial.descent import Descent
from lyapjax.indirect.strategy import Budget
from lyapjax.numerics.continuation import Plan
from lyapjax.numerics.equations import Stopping
from lyapjax.propulsion.objectives import Objective

_PENALTY = 20.0  # The weight of thrust over the limit, where the limit must be kept.


class PerObjective(NamedTuple):
    """A number for each objective."""

    energy: float
    fuel: float
    time: float

    def of(self, objective: Objective) -> float:
        return float(getattr(self, objective.name))


class GuessOptions(NamedTuple):
    """How paths are guessed from coasts, from the ends' orbits, and from other paths."""

    coasts: int = 160  # In the arc library, from each end.
    coast_step: float = 0.4  # The Sundman time between two samples of a coast.
    most_coast_samples: int = 300  # A coast stops after this many.
    manifold_every: int = 6  # One coast in this many follows each branch of a manifold.
    # The least and the greatest offset of a manifold's seed, in Hill radii.
    manifold_offsets: tuple[float, float] = (2e-3, 5e-2)
    # The range of the Δv that starts a coast, over the Hill radius.
    kicks: tuple[float, float] = (0.003, 0.5)
    kick_share: float = 0.2  # The range extends to this share of the engine's Δv or of the speed.
    # A splice chooses among this many coasts: with many it is smooth, and with few it is novel.
    splice_choices: tuple[int, ...] = (2, 6, 14)
    splice_reach: int = 6  # A splice is sought within this many samples of a random one.
    kick_weight: float = 0.3  # In the score of a splice, beside its defect.
    late_scale: float = 0.2  # A splice's score doubles if it is late by this share of the time.
    mistimed_scale: float = 0.06  # The same, early or late, if neither end allows waiting.
    direct_share: float = 0.04  # Of the random guesses, those that are one cubic.
    short_direct_share: float = 0.3  # The same, for a flight shorter than one unit of time.
    direct_choices: int = 8  # A single cubic goes to the nearest of this many arrival points.
    stacked_share: float = 0.2  # Of the random guesses, those that stack revolutions.
    matching_times: int = 40  # Under a perturbation: the times at which all coasts are compared.
    matching_kick_weight: float = 0.4  # In the score of such a pair, beside its defect.
    wait_mutation: float = 0.3  # The chance that a guess draws the wait of a reference orbit anew.
    two_parent_share: float = 0.33  # Of the crossovers, those with a second parent.
    coast_share: float = 0.5  # Those with a coast. The others splice a parent with itself.


class PopulationOptions(NamedTuple):
    """The evolutionary search over collocated paths."""

    mesh: float = COARSE  # The Sundman time of a segment.
    # A path is remeshed if its segments leave this range, as factors on `mesh`.
    mesh_range: tuple[float, float] = (0.85, 1.15)
    longest_mesh: float = 1.7  # Beyond this factor a path gains by the mesh's error: it is dropped.
    # Offspring are relaxed in these stages.
    stages: tuple[Relaxation, ...] = (
        Relaxation(15, 0.0, 0.0),
        Relaxation(15, 5.0, 0.5),
        Relaxation(15, 5.0, 0.05),
    )
    offspring: tuple[int, ...] = (64, 32, 20)  # Those of a batch that enter each stage.
    batches: int = 2  # In a generation. They are independent, so one is bred while one relaxes.
    # Least time needs the engine's limit in every stage: the early ones, and the last.
    least_time_penalties: tuple[float, float] = (_PENALTY, _PENALTY)
    unconverged: int = 12  # Members whose cost still falls, that join each batch's last stage.
    least_decrease: float = 0.002  # A cost still falls if it last changed by this share.
    parents: int = 60  # The members that may breed, for each window of time.
    size: int = 200  # The members that are kept, for each window of time.
    most_windows: int = 3  # More windows than this add no parents and no members.
    selection_pressure: float = 5.0  # The count of parents over the mean rank of one that is drawn.
    random_share: float = 0.25  # Of the offspring, those with no parent.
    retimed_share: float = 0.12  # Those that are a parent with only a new timing.
    delay: float = 0.15  # The standard deviation of that shift, over the time of flight.
    window_spread: float = 0.12  # That of an offspring's window, over the count of windows.
    # For least time: the range of an offspring's time of flight, over that of the best member.
    time_range: tuple[float, float] = (0.6, 1.3)
    # With no member yet: the range of its logarithm, over the nominal time.
    first_log_time_range: tuple[float, float] = (-4, 0.7)
    parent_crowding: float = 1.0  # A score rises by this share for each better path in its niche.
    offspring_crowding: float = 0.6  # The same, in choosing the offspring for the next stage.
    survivor_crowding: float = 0.1  # The same, in choosing the members to keep.
    same_route: float = 0.006  # The tolerance within which two paths are one route.
    duplicate_reach: int = 8  # A path is compared with this many of the next cheaper ones.
    migration_strides: tuple[int, ...] = (1, 2)  # In turn, migrants move this many windows.
    migrant_iterations: int = 25  # Of a migrant's relaxation in its new window.
    seeds: int = 48  # The paths of the CR3BP that enter the population of another model.
    seed_timings: int = 4  # Each enters with this many timings, if the spacecraft can wait.
    matched: int = 64  # The pairs of coasts that meet on one date, from each arc library.
    time_per_island: float = 2.7  # A longer flight has more routes, and so gets more islands.
    islands: tuple[int, int] = (2, 6)  # The fewest and the most, in each round after the first.
    # The generations of an island: alone, and after it has joined the population.
    island_generations: tuple[int, int] = (2, 1)
    first_generations: int = 4  # Those of the first round, which has no islands.
    last_generations: int = 3  # Those that end each later round.
    # Up to so many follow those, while the last `closing_span` gain the share `closing_gain`.
    closing_generations: int = 0
    closing_span: int = 3
    closing_gain: float = 0.005
    closing_parents: int = 20  # They breed from so few parents, and have no random guesses.
    closing_crowding: float = 0.1  # Their `parent_crowding`.


class SelectionOptions(NamedTuple):
    """Which paths of the population are shot from, and how they are prepared for it."""

    mesh: float = 0.24  # The Sundman time of a segment, once a path is refined.
    refined: int = 26  # The paths that are refined, shared among the windows of time.
    fewest_refined: int = 3  # For each window.
    most_in_niche: int = 10  # Of the refined paths of a window.
    fallbacks: int = 6  # Dearer paths that are refined too, in case the best fail.
    alternatives: int = 6  # Dearer paths that are solved beside the best, to be reported.
    spacing: float = 1.1  # The margin between those: closer paths mostly lead to one optimum.
    smooth: Relaxation = Relaxation(100, _PENALTY, 0.05)  # This lowers a cost of fuel faster.
    sharp: Relaxation = Relaxation(80, _PENALTY, 0.005)  # This ranks paths better.
    # After the shooting fails: each further relaxation, and any new mesh, as a share of `mesh`.
    retries: tuple[tuple[Relaxation, float | None], ...] = (
        (Relaxation(100, _PENALTY, 0.005), None),
        (Relaxation(800, _PENALTY, 0.05), None),
        (Relaxation(300, _PENALTY, 0.005), 0.6),
    )
    retry_margin: float = 0.99  # A path gets every retry only if it beats the best by this.
    unlimited: Relaxation = Relaxation(300, 0.0, 0.0)  # The last resort: energy, with no limit.
    unlimited_time: float = 1.1  # For least time, the last resort takes this much longer.
    least_throttle: float = 1e-3  # A mean throttle below this is mostly the mesh's error.
    # A path has a constant mass. If it would spend more than this, shooting starts at a higher Isp.
    most_spent: float = 0.05
    batches: int = 3  # Of paths to shoot from, in each round after the first.
    extra_batches: int = 2  # More, for as long as nothing is solved.
    batch_size: int = 2  # The paths that are shot from at once, for one time of flight.
    # The share by which a path's estimate may be too high.
    estimate_error: PerObjective = PerObjective(energy=0.01, fuel=0.015, time=0.015)
    # The estimate of a solved transfer is trusted within these factors of its cost.
    estimate_range: tuple[float, float] = (0.9, 1.25)
    failed_route: float = 0.03  # After two failures, paths this near a failed one are skipped.
    repeat_margin: float = 1.02  # Members of its niche within this have found the best route again.


class SpiralOptions(NamedTuple):
    """The search among spirals."""

    longest_period: float = 1.0  # Of a bound orbit. About the secondary, that is its Hill sphere.
    end_samples: int = 80  # The random points of an end, for each of its free parameters.
    phasing_share: float = 0.2  # Of the outer orbit's period: the time to come round to the end.
    most_revolutions: int = 300  # A longer spiral is refused.
    fewest_revolutions: int = 2  # With fewer, a strong engine may do far better than a spiral.
    population_revolutions: int = 30  # Collocated paths cannot follow more.
    population_period: float = 0.25  # From an orbit of a longer period, they may beat the spirals.
    # With no time of flight, the nominal one must exceed Edelbaum's estimate by this factor.
    least_time_factor: float = 1.1
    time_factor: float = 1.5  # If it does not, the time is this times the estimate.
    coasts: int = 200  # The coast arcs to which a spiral may be joined.
    longest_coast: float = 8.0  # The time for which those are followed.
    coast_share: float = 0.7  # They also stop at this share of the time of flight.
    combinations: int = 3000  # The random ways to join them, of which the best become guesses.
    # With a free time: the range of a spiral's duration, over its burning time.
    slack: tuple[float, float] = (1.05, 1.5)
    ranking_noise: float = 0.04  # On the logarithm of a combination's score, for unlike guesses.
    unsound_factor: float = 3.0  # On the score of one that ends unbound, or near the other body.
    # In turn, a guess makes this share of the revolutions of a steady thrust.
    revolution_shares: tuple[float, ...] = (0.9, 0.72, 1.0, 0.6, 0.8, 1.15)
    guesses: tuple[int, int] = (6, 18)  # The fewest and the most in a round.
    revolutions_per_round: int = 200  # About this many in all guesses, so long spirals get fewer.
    coarse: Descent = Descent(0.4, 30, 3e-2)  # This ranks spirals to about 0.3%.
    fine: Descent = Descent(0.16, 60, 1e-3)  # This gives a guess for the shooting.
    # The homotopy to least fuel: half the smoothing, over the root of the mean throttle.
    smoothings: tuple[float, ...] = (0.45, 0.17, 0.07, 0.03)
    # The homotopy to least time: the weight of time, over the energy of full thrust.
    time_weights: tuple[float, ...] = (1.0, 4.0, 16.0, 50.0)
    same_cost: float = 3e-3  # Two spirals are one if their costs agree within this tolerance,
    same_revolutions: float = 0.2  # and their revolutions within this many.
    seeds: int = 4  # The spirals of the CR3BP that are optimised again in another model.
    neighbour_searches: int = 2  # A round's best spirals, which try other numbers of revolutions.
    neighbour_margin: float = 1.06  # They do so only if they are within this of the best so far.
    revolutions_per_stride: int = 14  # The first stride is one revolution for each so many.
    least_stride_gain: float = 2e-4  # The stride is halved unless the cost falls by this share.
    level_rise: float = 1e-3  # The search then ends if no neighbour is dearer by this share.
    most_shootings: int = 4  # The spirals that are shot from in a round.
    least_shooting_gain: float = 1e-3  # The share by which each must promise to beat the best.
    switching_arcs: float = 1.3  # The shooting arcs that a revolution's two switches will add.
    touch_margin: float = 1.003  # A pass within this factor of its limit gets a node of its own.
    weak_throttle: float = 0.6  # From this root mean square throttle, a failure blames the engine.


class RouteOptions(NamedTuple):
    """The paper's search, along the invariant manifolds of the two orbits."""

    spare_time: float = 2.0  # Added to a route's travel time, as in the paper.
    section_points: int = 1000  # The samples of a manifold's cut, if a route was given.
    quick_section_points: int = 250  # The same, if none was.
    splices: int = 6  # The connections and closest pairs that become guesses.
    most_skipped: float = 3.0  # One that is longer than the flight by more is a poor guess.
    shortest_connection: float = 4.0  # With no route, a shorter flight seeks no connection.
    # The shares of the spare time that are waited at the departure, on a route with no connection.
    wait_shares: tuple[float, ...] = (0.5, 0.0, 1.0)
    freed: int = 10  # The solutions whose ends are freed at once, or finished for least energy.
    finished: int = 3  # Those that are finished at once for least fuel or least time.
    staged: int = 3  # The guesses from which the paper's steps are taken.
    high_thrust: float = 200.0  # Over the engine's: the paper goes from 60 N down to 0.3 N.
    trial_times: int = 12  # For least time: the most times of flight that are tried.
    trial_guesses: int = 12  # The guesses at each.
    finished_times: int = 3  # The shortest of those times from which least time is sought.
    # The trials end at a root mean square throttle within this range.
    throttle_range: tuple[float, float] = (0.45, 0.75)
    throttle_aim: float = 0.6  # The throttle that each new trial aims for.
    time_factors: tuple[float, float] = (0.4, 1.8)  # The bounds on the change between two trials.
    time_bracket: float = 1.1  # The trials also end once the time is known within this factor.
    longest_trial: float = 30.0  # The longest time tried, unless twice the given guess is longer.


class DescentStage(NamedTuple):
    """One stage of the descent of impulsive flights, which keeps this `share` of the guesses.

    `smoothings` are its first and its last, over the cost. It starts on a new mesh if it
    `remeshes`, and with new patch points on the reference orbits if it `rejoins`.
    """

    share: float
    iterations: int
    smoothings: tuple[float, float]
    remeshes: bool = False
    rejoins: bool = False


class ImpulseOptions(NamedTuple):
    """The search for impulsive transfers."""

    times: int = 48  # The steps of the grid on which coasts are sampled.
    dates: int = 24  # The departures that are drawn from a range of dates.
    prompt_share: float = 0.7  # Of the coasts, those whose impulse comes with no wait on the end.
    longest_coast: float = 90.0  # In Sundman time.
    coasts_per_guess: int = 25  # From each end, in each generation.
    generations: int = 4  # The times that coasts are drawn and matched.
    bred_share: float = 0.6  # Of a generation's coasts, those that are mutations of good ones.
    coast_length: float = 1.0  # Between two nodes, in Sundman time.
    nodes: tuple[int, int] = (14, 100)  # The fewest and the most in a flight.
    # The count of guesses in a round is interpolated between these times of flight.
    flight_times: tuple[float, ...] = (3.0, 14.0, 20.0)
    guesses: tuple[int, ...] = (96, 200, 320)
    least_kept: int = 6  # The fewest flights that a stage keeps.
    matching_share: float = 0.1  # Of a time limit, after which no more coasts are drawn,
    descent_share: float = 0.4  # and after which a stage gets a third of its iterations.
    stages: tuple[DescentStage, ...] = (
        DescentStage(1.0, 12, (3e-2, 5e-3)),
        DescentStage(0.3, 24, (5e-3, 1e-3), remeshes=True),
        DescentStage(0.1, 40, (1e-3, 2e-4), remeshes=True),
        DescentStage(0.04, 40, (1e-3, 5e-5), remeshes=True, rejoins=True),
        DescentStage(0.025, 60, (5e-5, 2e-6), rejoins=True),
    )
    # A flight that costs less than this share of the system's speed also takes the `slight_stages`,
    # at a tighter tolerance.
    slight_cost: float = 1e-3
    slight_stages: tuple[DescentStage, ...] = (DescentStage(1.0, 24, (1e-2, 1e-5)),) * 3
    ballistic_cost: float = 1e-9  # A flight that is then cheaper still needs no impulse.
    shots: int = 3  # So many flights are made exact even if they seem dearer than the best,
    shooting_margin: float = 1.02  # by up to this factor.
    low_thrust_margin: float = 1.3  # The same, for a flight that is a guess for low thrust.
    budget: Budget = Budget(
        Plan(shortest_step=0.02, iterations=90, stopping=Stopping(iterations=25)), 25, 600
    )


class ViaOptions(NamedTuple):
    """The search for a mission with vias."""

    chains: int = 2  # The chains of legs that are built, for each unit of effort.
    spare_chains: int = 2  # These are tried only if none has led to a transfer.
    evenness: float = 4.0  # The concentration of the Dirichlet distribution of the time's shares.
    budget: Budget = Budget(Plan(iterations=300), moves=80, iterations=3000)


class DateOptions(NamedTuple):
    """The search for a low-thrust mission whose date is free."""

    apart: float = 1.7  # The time between the dates that get a search, at an effort of 1.
    most_searches: int = 4  # For each unit of effort.
    step: float = 0.22  # The time between the dates of the grid.
    most_steps: int = 90  # A longer range of dates gets longer steps.
    margin: float = 1.6  # A route is dropped where it costs this many times the best of any date.
    waits: int = 6  # The cheapest dates of the grid, on which the reference orbits are chosen anew.
    descents: int = 3  # The cheapest local minima on the grid, which move to their best dates.


class ParetoOptions(NamedTuple):
    """The Pareto front of cost against time of flight."""

    most_steps: int = 40  # Between the shortest time and the longest.
    finest_step: float = 0.012  # Over the longest time.
    windows: int = 21  # Of the population, over the range of times.
    windows_with_waiting: int = 11  # The same, if the spacecraft can wait on an end.
    work: int = 2  # The population of a range breeds and shoots this many times as long.
    spiral_times: int = 7  # The times of a range at which spirals are sought.
    spiral_effort: float = 0.5  # The share of the effort for each of those but the longest.
    least_gain: float = 1e-4  # The least share of the cost that a longer flight must save.
    shooting_margin: float = 0.995  # A path is shot from if it beats the best at its time by this.
    continuation_margin: float = 0.997  # The same, for continuing a transfer to the next time.


class WaitOptions(NamedTuple):
    """The choice of the waits, by which reference orbits begin inside the flight."""

    optima: int = 2  # The cheapest, whose waits are chosen.
    trials: int = 3  # The most pairs of waits that are solved for each.
    least_gain: float = 5e-3  # The share of the cost that a pair must promise to save.
    budget: Budget = Budget(Plan(shortest_step=0.02, iterations=90), moves=25, iterations=300)
    # Eclipses may have to be blurred and made exact again. If this runs out, no more are tried.
    shadow_budget: Budget = Budget(Plan(shortest_step=0.02, iterations=90), 25, iterations=600)


class TimeLimitOptions(NamedTuple):
    """The shares of a time limit after which breeding stops, so that a transfer can be finished."""

    breeding: float = 0.65
    approximation_breeding: float = 0.2  # That in the CR3BP, for a mission in another model.


class Budgets(NamedTuple):
    """How hard each continuation tries."""

    # On the engine's exhaust speed and thrust.
    engine: Budget = Budget(
        Plan(first_step=0.3, iterations=300), moves=60, iterations=1500, passes_folds=False
    )
    # From the CR3BP to another model, and on to the exact ends of reference orbits.
    model: Budget = Budget(Plan(first_step=0.3, iterations=600), moves=60)
    # On the time of flight, along a Pareto front.
    time_of_flight: Budget = Budget(
        Plan(shortest_step=0.02, iterations=90), moves=12, iterations=500, passes_folds=False
    )
    local_transfer: Plan = Plan(first_step=0.1)  # On the final state, in the paper's steps.
    staged_thrust: Plan = Plan(first_step=0.25)  # On the thrust, in the paper's steps.


class WeakEngineOptions(NamedTuple):
    """When an engine is called too weak, and when the least time that it needs is sought."""

    plain_throttle: float = 2.0  # If every path needs this mean throttle, that is the cause.
    # In a shorter flight than this the thrust needed goes as 1/time², and in a longer as 1/time.
    short_flight: float = 2.0
    # No least time is sought that would exceed both this time, and this factor on the one given.
    longest_search: float = 12.0
    longest_factor: float = 1.5


class SearchOptions(NamedTuple):
    """The counts, shares, thresholds and margins that steer the search."""

    rounds_per_effort: int = 2  # A higher effort only adds rounds, so it is never worse.
    longest_free_time: float = 40.0  # The longest flight that is sought, where its time is free.
    unlimited_thrust: float = 1e4  # Stands for no limit: it is far above what a transfer needs.
    unfinished_margin: float = 1.02  # A failed guess is reported if it seemed cheaper by this.
    weak: WeakEngineOptions = WeakEngineOptions()
    guesses: GuessOptions = GuessOptions()
    population: PopulationOptions = PopulationOptions()
    selection: SelectionOptions = SelectionOptions()
    spirals: SpiralOptions = SpiralOptions()
    impulses: ImpulseOptions = ImpulseOptions()
    vias: ViaOptions = ViaOptions()
    dates: DateOptions = DateOptions()
    routes: RouteOptions = RouteOptions()
    pareto: ParetoOptions = ParetoOptions()
    waits: WaitOptions = WaitOptions()
    time_limit: TimeLimitOptions = TimeLimitOptions()
    budgets: Budgets = Budgets()

    def for_impulses(self, is_dated: bool) -> "SearchOptions":
        """Return the options for impulses. Most of their Δv is often the same on every route."""
        pareto = self.pareto._replace(least_gain=2e-5, most_steps=8 if is_dated else 20)
        budget = self.waits.budget._replace(iterations=120, passes_folds=False)
        return self._replace(pareto=pareto, waits=self.waits._replace(optima=1, budget=budget))

    def under_perturbation(self) -> "SearchOptions":
        """Return the options for a model other than the CR3BP.

        Each path costs more there. But islands start from matched coasts, and the whole search
        from the seeds of the CR3BP, so fewer will do unless the best path is still improving.
        """
        population = self.population._replace(
            time_per_island=5.0,
            islands=(1, 4),
            first_generations=3,
            last_generations=1,
            closing_generations=16,
            # This ranks down a route that no longer flight can bring within the engine's limit.
            least_time_penalties=(_PENALTY, 150.0),
        )
        first, _, (finer, mesh) = self.selection.retries
        selection = self.selection._replace(retries=(first, (finer._replace(iterations=100), mesh)))
        spirals = self.spirals._replace(
            guesses=(4, 10), revolutions_per_round=100, neighbour_searches=1, neighbour_margin=1.01
        )
        guesses = self.guesses._replace(coasts=500)
        return self._replace(
            guesses=guesses, population=population, selection=selection, spirals=spirals
        )


DEFAULTS = SearchOptions()
