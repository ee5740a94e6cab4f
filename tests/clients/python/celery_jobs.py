"""Celery, with Redis as both its broker and its store of results."""

from celery import Celery, chord
from celery.contrib.testing.worker import start_worker
from rounds import URL, run_rounds, square

app = Celery(broker=URL, backend=URL)
square_task = app.task(square)


@app.task
def gather(results):
    return results


def squares_of(numbers):
    return chord(square_task.s(number) for number in numbers)(gather.s()).get()


with start_worker(app, perform_ping_check=False, shutdown_timeout=60):
    run_rounds(squares_of, 10)
