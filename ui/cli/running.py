"""A scan at the terminal: progress, prompts, Ctrl+C and SIGTERM."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

import typer
from rich import progress as bars
from rich.console import Console

from lidarctl.acquisition.events import Event, Notice, Progress, State, StateChanged
from lidarctl.api.controller import ScanController
from lidarctl.model.devices import Operator
from lidarctl.model.durations import duration
from ui.cli import options
from ui.cli.console import closing_as_interrupt
from ui.cli.summary import report

# SIGHUP is a closed terminal, SIGBREAK is Ctrl+Break on Windows.
_STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]
_PHASES = {
    State.PREPARING: "Preparing (the first scan compiles for about half a minute)",
    State.RUNNING: "Scanning",
    State.STOPPING: "Saving",
}


def operator_for(unattended: bool) -> Operator:
    return options.tell_operator if unattended else options.ask_operator


@contextlib.contextmanager
def on_stop_signals(handle: Callable[[], None]) -> Iterator[None]:
    """Call `handle` on the main thread for Ctrl+C, a closed console and their kin."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = {
        number: signal.signal(number, lambda *_: handle())
        for number in _STOP_SIGNALS
        if number == signal.SIGINT or signal.getsignal(number) is not signal.SIG_IGN
    }
    try:
        with closing_as_interrupt():
            yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def run_to_the_end(controller: ScanController, as_json: bool, replace_picture: bool) -> None:
    """Scan and report. Exits with 130 if it was stopped."""
    console = Console(stderr=True, highlight=False)
    bar = bars.Progress(
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.TextColumn("{task.fields[detail]}"),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    task = bar.add_task("", total=None, detail="")

    def show(event: Event) -> None:
        if isinstance(event, Notice):
            console.print(
                f"{event.kind.capitalize()}: {event.message}", markup=False, soft_wrap=True
            )
        elif isinstance(event, StateChanged):
            bar.update(task, description=_PHASES.get(event.state, ""))
        elif isinstance(event, Progress):
            left = f", {duration(round(event.remaining_s))} left" if event.remaining_s else ""
            detail = f"{event.pixels_done:,} of {event.pixels_total:,} pixels{left}"
            bar.update(task, total=1.0, completed=event.fraction, detail=detail)

    def interrupt() -> None:
        if controller.state is State.PREPARING:  # It may be waiting at a prompt, or compiling.
            raise KeyboardInterrupt
        # On a thread, as the signal may have cut into code that holds the controller's locks.
        threading.Thread(target=controller.stop).start()

    controller.subscribe(show)
    try:
        with bar, on_stop_signals(interrupt):
            run = controller.run()
    except Exception:
        if controller.result:
            options.say(
                f'Finished pixels are saved. Continue with: lidarctl resume "{controller.path}"'
            )
        raise
    report(run, as_json, replace_picture)
    if controller.state is State.STOPPED:
        options.say(f'Stopped. Continue with: lidarctl resume "{run.path}"')
        raise typer.Exit(130)
