"""A compiled scenario as the kernels read it. The host fills these structs in."""

from ibm.native.primitives import Floats
from ibm.native.structs import Ints, Slots, Struct, Word

# What is pending is NOTHING, UNSET, or an event's number plus KIND times a fault or one of these: it FIRES at its
# rate; its condition TURNS true; conditions lapse or thresholds turn (SETTLES); the search RESUMES.
NOTHING, UNSET, KIND = -1, -2, 256
FIRES, TURNS, SETTLES, RESUMES = 0, 1, 10, 11

DEATH, JUMP, BIRTH, ARRIVAL, UPDATE, GEAR = range(6)
STAYS, CHANGED, DIES = range(3)
OF_SELF, OF_OTHER, OF_ENVIRONMENT = range(3)

# What must be worked out afresh when a shared value changes. BANDED: new bounds, but only once it leaves its band.
# NEARBY: the clocks of those fish alone that are near a threshold that has moved.
REBOUND, RESCHEDULE, REGROUP, BANDED, ARRIVAL_CLOCK, UPDATE_CLOCK, NEARBY = (1 << bit for bit in range(7))


class Setting(Struct, read_only=True):
    """One value that an event sets."""

    whose: int
    position: int  # a column of the fish, or a shared value
    additive: int
    result: int  # where the event's effects leave the value
    formula: int


class Origin(Struct, read_only=True):
    """Where new fish come from: a block of founders, an arrival or a birth."""

    count: int  # this and the next two are routines
    newborn: int
    grown: int
    carried: int  # the fish must be moved to its age at once
    checked: int  # a birth value could fail
    standard: int  # its standard traits are those of its age
    typical: int  # and it may be typical, if it is born in the ranges
    imported: int
    alike: int  # its fish do not differ in anything that a rate reads
    count_formula: int
    age_formula: int
    birth_formulas: Ints  # per column
    grown_formulas: Ints
    table: Floats
    table_width: int
    table_rows: int
    table_fish: Ints  # the running count, per row
    resampled: int


class Event(Struct, read_only=True):
    """One event or gear. Events are numbered so that each kind of timing is one range."""

    kind: int
    owner: int
    dies: int
    effects: int  # this and the next two are routines
    mate: int
    mate_alone: int
    mate_in_group: int
    rank: int  # in the file
    on_calendar: int
    as_pulse: int  # fish that meet its condition together could otherwise see what the others do
    origin: Origin
    settings: Setting  # those for a release or any other event, then those for a kept fish
    setting_count: int
    keep_setting_count: int
    changes_self: int
    changes_other: int
    changes_environment: int
    restarts_growth: int  # it sets a trait that moves, or one that a motion reads
    plain: int  # a death, or the birth of one, that has no other effect
    reads_fish: int
    reads_totals: int  # totals that have to be brought up to the present
    reads_thresholds: int  # totals that tracking knows only as they are just after an instant
    reads_environment: int  # values that have to be moved to the present
    redirects: int  # it sets a value that a drift reads
    changes_sums: int  # or one that the terms of a sum read
    timing_formula: int
    keep_formula: int
    mortality_formula: int
    anglers_formula: int
    bag_limit: int  # negative: none
    bag_offset: int
    day: float


class Motion(Struct, read_only=True):
    """How the traits, or the environment values, drift and take noise."""

    of_fish: int
    width: int
    drift: int  # this and the next three are routines
    time_terms: int
    limits: int
    noise_increment: int
    term_count: int
    count: int
    integrated: Ints
    lifted: Ints  # per integrated value: from 0 it must take the solution that grows
    breaks: int  # this and the next are routines of ``bounds``
    bounds: int
    reads_flows: int  # an integrated drift reads a trait that moves by a closed form
    first_step: float
    reversing: int  # a growth clock can run backwards
    noise_count: int
    mixing: Floats  # turns independent normals into correlated ones


class Pass(Struct, read_only=True):
    """Sums that one pass over the fish adds up."""

    terms: int
    count: int
    sums: Ints


class Summation(Struct, read_only=True):
    """How some totals are worked out. A pass reads only the sums of the passes before it."""

    pass_count: int
    passes: Pass
    totals: int  # this and the next are routines
    peaks: int  # whether a term may hide a peak within a box
    void_if_false: int  # the bits of thresholds whose side alone makes all of a fish's terms 0
    void_if_true: int


class Cell(Struct, read_only=True):
    """One stretch of age on a clock of the envelope."""

    area: float  # the integral of the height up to the cell
    height: float
    slowness: float  # 1 / height


class Envelope(Struct, read_only=True):
    """Bounds, per cell of age, on the factor of each rate that all typical fish share.

    A typical fish is a standard one that was born with each of the ``checked`` traits in its range.

    Clock 0 runs for all rates that have no other factor; each later clock for one rate, scaled by its other factor.
    """

    start: float
    stop: float
    plain: int  # no rate has another factor
    still: int  # the other factors read no trait that drifts
    lifelong: int  # and one bound on them serves for a whole life
    unshared: int  # they read no shared value
    checked_count: int
    checked: Ints  # columns
    ranges: Floats
    routine: int  # this and the next four serve only to make the table
    piece_count: int
    pieces: Floats  # smaller ranges that together cover the others
    runs: Floats  # per cell and growth clock, the least and the most that it can have run since a birth
    run_count: int
    first_key: int
    cells: int
    edges: Floats
    ends: Floats  # per cell and rate
    plain_ends: Floats  # the same, with 0 for the rates that are not on clock 0
    clock_count: int
    clock_of: Ints  # per rate; negative if it has no shared factor
    rate_of: Ints  # per clock
    clocks: Cell  # per clock and edge
    guide: Slots  # per clock, from the leading bits of an area to the first cell that may hold it
    guide_size: int
    guide_key: Ints


class Histograms(Struct, read_only=True):
    """The edges of all histograms, end to end; each one's increase."""

    values: int  # a routine
    count: int
    first: Ints  # into the edges; a histogram has one bin more than it has edges
    edges: Floats


class Shared(Struct, read_only=True):
    """The shared values: abundance, the totals, then the environment."""

    world_size: int
    now: int  # offsets in a world
    first_sum: int
    count: int
    first_environment: int
    environment_count: int
    continuous: Ints  # per shared value
    listeners: Ints
    reactive: int
    gates: int  # a routine: all that the conditions of fish read of the shared values
    gate_count: int
    banded_gates: int
    in_bands: int  # a routine: bounds on those conditions, given two ends for each banded gate


class Grouping(Struct, read_only=True):
    """What the coupled loop sorts fish by."""

    dimension_count: int  # the columns that fish are grouped by
    dimensions: Ints
    timeless: int  # no rate reads the time
    moves_fish: int  # an event can move a fish to another class
    by_age: int  # every moving trait that rates read follows from age
    implied_count: int
    implied: Ints
    standard: int  # all fish are
    key_column: int  # the trait whose value is a fish's group
    group_count: int  # at most; a power of two
    by_group: int  # the classes are kept group by group
    pairs_in_group: int


class Conditions(Struct, read_only=True):
    """Those of one owner's events, numbered from ``first``; then, for fish, the thresholds within totals."""

    count: int
    events: int
    of_events: int  # their bits
    first: int
    gap_count: int
    guesses: Ints  # per gap, a routine for the age at which it may close
    truths: int  # this and the next two are routines
    after: int
    bounds: int
    of_fish: int
    reads_held: int  # values that are known only between two steps
    ages: Floats  # for fish, if they are known: all ages and times at which a comparison can turn, then infinity
    age_count: int
    times: Floats
    time_count: int
    any_growth: int  # the ages hold for fish that are not standard, too


class StepRules(Struct, read_only=True):
    """How a run with steps chooses them."""

    step: float  # the longest
    adaptive: int
    refine: float
    held_count: int
    held: Ints  # the shared values that are held
    holds_totals: int  # some are totals that change smoothly
    judged: int  # conditions read what steps change
    part_count: int  # of formulas, that read held values and no fish
    whole_count: int
    parts: int  # this and the rest are routines
    wholes: int
    breaks: int
    fish_noise: int
    shared_noise: int


class Model(Struct, read_only=True):
    """All that is the same for every replicate of a block. Kernels only read it."""

    flow: Word  # the four generated functions
    value: Word
    bounds: Word
    fill: Word
    width: int
    view_width: int
    id_column: int  # followed by the parent's id; 0 if ids are not kept
    conditions_column: int
    life_column: int  # in the coupled loop, if it has an envelope: above 0 while the fish uses it
    events: Event
    first: Ints  # the first event of each range
    solo_count: int
    pair_count: int
    conditions: Conditions  # per owner
    origins: Origin
    traits: Motion
    environment: Motion
    tracked: Summation
    interpolated: Summation
    feedback: Summation
    census: Summation
    envelope: Envelope
    tabled: int
    coupled: int
    stepped: int
    stepping: StepRules
    logged: int
    standard_newborn: int  # this and the next four are routines
    parameters: int
    constants: int
    start: int
    weight: int
    histograms: Histograms
    shared: Shared
    grouping: Grouping
    prototype: Floats  # a standard newborn
    duration: float
    max_fish: int
