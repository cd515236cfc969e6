"""A scan at the terminal: progress, prompts, Ctrl+C and SIGTERM."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import typer
from rich import progress as bars
from rich.console import Console

from lidarctl.acquisition.events import Event, FrameDone, Notice, Progress, State, StateChanged
from lidarctl.api.controller import ScanController
from lidarctl.api.display import progress_text
from lidarctl.api.run import Run
from lidarctl.model.devices import Operator
from lidarctl.storage.shell import command_line
from ui.cli import options
from ui.cli.console import closing_as_interrupt
from ui.cli.summary import report, save_picture_of

# SIGHUP is a closed terminal, SIGBREAK is Ctrl+Break on Windows.
_STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]
_PHASES = {
    State.PREPARING: "Preparing (the first scan compiles for a minute or two)",
    State.RUNNING: "Scanning",
    State.STOPPING: "Saving",
}


def operator_for(unattended: bool) -> Operator:
    if unattended:
        return lambda request: options.say(f"Taken as done: {request.message}")
    return options.ask_operator


@contextlib.contextmanager
def on_stop_signals(handle: Callable[[], None]) -> Iterator[None]:
    """Call `handle` on the main thread for Ctrl+C, SIGTERM or a closed terminal."""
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


def run_and_report(controller: ScanController, as_json: bool, replace_picture: bool) -> None:
    """Scan with a progress bar, and print the summary. Exits as interrupted if it was stopped."""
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
    series: list[Path] = []
    frames = 1
    shown: set[str] = set()  # Each frame of a series repeats the warnings of the first.

    def say(text: str) -> None:
        console.print(text, markup=False, emoji=False, soft_wrap=True)

    def show(event: Event) -> None:
        nonlocal frames
        if isinstance(event, Notice) and (event.kind == "fault" or event.message not in shown):
            shown.add(event.message)
            say(f"{event.kind.capitalize()}: {event.message}")
        elif isinstance(event, FrameDone):
            series.append(event.path)
            frames = event.frames
            first_files = [*controller.inputs, *Run.open(series[0]).files()]
            if event.number < event.frames:  # Now, in case the series is killed.
                save_picture_of(Run.open(event.path), replace_picture, kept=first_files)
            say(f"Frame {event.number} of {event.frames}: {event.path}")
        elif isinstance(event, StateChanged):
            bar.update(task, description=_PHASES.get(event.state, ""))
        elif isinstance(event, Progress):
            bar.update(task, total=1.0, completed=event.fraction, detail=progress_text(event))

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
        if controller.result and controller.result.status != "finished":
            resume = command_line("lidarctl", "resume", controller.path)
            options.say(f"Finished pixels are saved. Continue with: {resume}")
        raise
    # A series that was stopped between two frames has the last one's picture already.
    again = 0 < len(series) < frames and series[-1] == run.path
    report(run, as_json, replace_picture or again, controller.inputs, series)
    if controller.state is State.STOPPED:
        advice = f" Continue with: {command_line('lidarctl', 'resume', run.path)}"
        options.say("Stopped." if run.status == "finished" else f"Stopped.{advice}")
        raise typer.Exit(options.INTERRUPTED)
