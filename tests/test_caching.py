import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from xdamp.caching import Recent, bytes_in, cached_property, recent

MB = 1_000_000


@dataclass(frozen=True, eq=False)
class Holder:
    work: object

    @cached_property
    def value(self):
        return self.work()


def test_two_objects_fill_the_same_property_at_once():
    both_inside = threading.Barrier(2, timeout=20)
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda _: Holder(both_inside.wait).value, range(2))) == [0, 1]


def test_threads_that_want_the_same_value_make_it_once():
    calls, kept = [], Recent(MB)
    holder = Holder(lambda: calls.append(1) or np.sort(np.random.default_rng(0).random(MB)))
    with ThreadPoolExecutor(4) as pool:
        assert len({id(each) for each in pool.map(lambda _: holder.value, range(8))}) == 1
        assert len({id(each) for each in pool.map(lambda _: kept.get("key", holder.work), range(8))}) == 1
    assert len(calls) == 2


def test_the_least_recently_used_go_when_the_bytes_run_out():
    made = []

    @recent(10 * MB)
    def zeros(megabytes):
        made.append(megabytes)
        return np.zeros(megabytes * MB, np.uint8)

    for size in (3, 4, 3, 5, 3, 4, 50, 50, 4):
        assert zeros(size).nbytes == size * MB
    assert made == [3, 4, 5, 4, 50, 4]


def test_views_and_filled_properties_count_for_what_they_keep_alive():
    whole = np.zeros(1000)
    holder = Holder(lambda: {"first": whole[:1], "again": [whole]})
    assert bytes_in(holder) == 0
    assert holder.value and bytes_in(holder) == whole.nbytes
