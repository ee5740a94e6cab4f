"""RQ, with its usual forking worker."""

import ctypes
import multiprocessing
import signal

from rounds import connection, run_rounds, square, wait_until
from rq import Queue, Worker

PR_SET_PDEATHSIG = 1
queue = Queue(connection=connection)


def have_ended(jobs):
    # A move voids a WATCH. RQ then leaves a dependent job to its maintenance, which would come in ten minutes.
    queue.ready_job_registry.cleanup()
    return all(job.is_finished or job.is_failed for job in jobs)


def squares_of(numbers):
    jobs = [queue.enqueue(square, numbers[0])]
    jobs += [queue.enqueue(square, number, depends_on=jobs[0]) for number in numbers[1:]]
    wait_until(lambda: have_ended(jobs))
    return [job.return_value() for job in jobs]


def work():
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    Worker([queue], connection=connection).work(logging_level="WARNING")


worker = multiprocessing.Process(target=work)
worker.start()
try:
    run_rounds(squares_of, 5)
    assert worker.is_alive() and queue.failed_job_registry.count == 0
finally:
    worker.kill()
