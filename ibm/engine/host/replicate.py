"""The whole state of one replicate, or of one shard of a large one: every part of the engine, end to end."""

from ibm.engine.calendar import Calendar, Weather
from ibm.engine.coupled.changes import Changes
from ibm.engine.coupled.classes import Classes
from ibm.engine.coupled.clocks import Clocks
from ibm.engine.coupled.gates import Gates
from ibm.engine.coupled.instants import Instants
from ibm.engine.coupled.interpolation import Interpolation
from ibm.engine.coupled.levels import Levels
from ibm.engine.coupled.loop import CoupledLoop
from ibm.engine.coupled.members import Members
from ibm.engine.coupled.partition import Partition
from ibm.engine.coupled.regrouping import Regrouping
from ibm.engine.coupled.stepping import Stepping
from ibm.engine.coupled.tracking import Tracking
from ibm.engine.coupled.weights import Weights
from ibm.engine.coupled.window import Window
from ibm.engine.events.accounts import Accounts
from ibm.engine.events.births import Births
from ibm.engine.events.current import CurrentEvent
from ibm.engine.events.effects import Effects
from ibm.engine.events.environment import Environment
from ibm.engine.events.holds import Holds
from ibm.engine.events.log import Log
from ibm.engine.events.noise import Noise
from ibm.engine.events.pulse import Pulse
from ibm.engine.events.responses import Responses
from ibm.engine.events.totals import Totals
from ibm.engine.growth.integrator import Integrator
from ibm.engine.growth.reading import Growth
from ibm.engine.growth.runge_kutta import RungeKutta
from ibm.engine.growth.tabulation import Tabulation
from ibm.engine.independent import Lives
from ibm.engine.state.context import Context
from ibm.engine.state.store import Store
from ibm.engine.timing.crossing import Crossing
from ibm.engine.timing.thinning import Search
from ibm.native.structs import compose

STATE = compose(
    context=Context,
    store=Store,
    method=RungeKutta,
    tabulation=Tabulation,
    integrator=Integrator,
    growth=Growth,
    search=Search,
    crossing=Crossing,
    current=CurrentEvent,
    log=Log,
    accounts=Accounts,
    births=Births,
    environment=Environment,
    effects=Effects,
    totals=Totals,
    pulse=Pulse,
    noise=Noise,
    responses=Responses,
    holds=Holds,
    window=Window,
    members=Members,
    weights=Weights,
    classes=Classes,
    partition=Partition,
    gates=Gates,
    clocks=Clocks,
    regrouping=Regrouping,
    levels=Levels,
    interpolation=Interpolation,
    tracking=Tracking,
    changes=Changes,
    instants=Instants,
    stepping=Stepping,
    loop=CoupledLoop,
    lives=Lives,
    calendar=Calendar,
    weather=Weather,
)
