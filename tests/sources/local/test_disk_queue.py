import threading
import time

from gffs.sources.local.disk_queue import Turns
from tests.lab import MIB, wait_until


def after_a_slow_read():
    turns = Turns(device=0)
    with turns.turn(MIB):
        time.sleep(0.01)
    return turns


def test_bulk_reads_of_a_slow_disk_go_in_the_order_of_their_asking():
    turns, order = after_a_slow_read(), []

    def read(number):
        with turns.turn(MIB):
            order.append(number)

    threads = [threading.Thread(target=read, args=[number]) for number in range(6)]
    with turns.turn(MIB):
        for thread in threads:
            last = turns._last
            thread.start()
            wait_until(lambda last=last: turns._last is not last)
        assert not order
    for thread in threads:
        thread.join()
    assert order == list(range(6))


def test_a_small_read_does_not_wait_for_a_bulk_one_that_hangs():
    turns, done = after_a_slow_read(), threading.Event()

    def read():
        with turns.turn(4096):
            done.set()

    with turns.turn(MIB):
        threading.Thread(target=read).start()
        assert done.wait(30)
