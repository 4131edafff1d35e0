"""What a kernel may not touch does not compile."""

import numba
import numpy as np
import pytest
from numba.core.errors import NumbaError

from ibm.engine.host.replicate import STATE
from ibm.native import structs
from ibm.native.jit import OPTIONS, EntryPipeline, inner
from ibm.native.primitives import Floats
from ibm.native.structs import Part, Struct, compose


class Fixed(Struct, read_only=True):
    limit: int


class Base(Part):
    fixed: Fixed
    status: int


class Counter(Base):
    count: int
    values: Floats


class Driver(Base):
    counter: Counter
    turns: int


RECORD, driver_at = compose(base=Base, counter=Counter, driver=Driver), Driver.at


@inner
def count(counter: Counter):
    counter.count += counter.fixed.limit
    counter.status = 7


def run(change):
    change = inner(change)
    fixed, record = np.array([(5,)], Fixed.dtype), np.zeros(1, RECORD)
    record["base.fixed"] = fixed.ctypes.data
    entry = numba.njit(numba.none(numba.uint64), pipeline_class=EntryPipeline, **OPTIONS)
    entry(lambda address: change(driver_at(address)))(record.ctypes.data)
    return record[0]


def test_parts_share_their_base_and_reach_the_parts_that_they_name():
    def change(driver):
        count(driver.counter)
        driver.turns = driver.status + 1

    record = run(change)
    assert [record[name] for name in ("counter.count", "base.status", "driver.turns")] == [5, 7, 8]


def store_to_read_only(driver):
    driver.fixed.limit = 1


def store_to_pointer(driver):
    driver.counter.values = driver.counter.values


def read_unnamed_part(driver):
    driver.turns = driver.counter.turns


def pass_wrong_part(driver):
    count(driver)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (store_to_read_only, "Fixed.limit is read-only"),
        (store_to_pointer, "Counter.values is read-only"),
        (read_unnamed_part, "Unknown attribute 'turns'"),
        (pass_wrong_part, "takes a Counter, not a Driver"),
    ],
)
def test_it_does_not_compile(change, words):
    with pytest.raises(NumbaError, match=words):
        run(change)


def test_no_struct_of_the_engine_is_large():
    assert len(STATE.names) > 40
    sizes = {name: sum(len(vars(base).get("kinds", ())) for base in x.__mro__) for name, x in structs._STRUCTS.items()}
    assert {name: size for name, size in sizes.items() if size > 40} == {}
