"""The commands. Those that need JAX import it only after their input has been checked."""

import json
import logging
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer
from typer.models import OptionInfo

from lyapjax import __version__, progress
from lyapjax.cli import terminal
from lyapjax.cli.process import leave, orderly_termination, prepare, run_ahead, start
from lyapjax.dynamics import names
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError, SolveError
from lyapjax.orbits import labels

app = typer.Typer(
    help="Optimal low-thrust transfers between libration-point orbits.",
    epilog="Exit status: 0 done, 2 bad input, 3 no solution found.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

MissionFile = Annotated[Path, typer.Argument(metavar="MISSION.yaml", help="A mission file.")]
Output = Annotated[
    Path | None,
    typer.Option("-o", "--output", metavar="DIR", help="Default: results/ and the file's name."),
]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a dotted key; repeatable."),
]
Device = Annotated[str | None, typer.Option(metavar="cpu|gpu", help="Default: JAX's own choice.")]


def _option(text: str, metavar: str = "NUMBER") -> OptionInfo:
    return typer.Option(help=text, metavar=metavar)


Workers = Annotated[int | None, _option("Start a Dask cluster of N on loopback.", "N")]
Scheduler = Annotated[str | None, _option("Join this Dask cluster.", "ADDRESS")]


def _changes(settings: list[str] | None) -> Record:
    from lyapjax.files.yaml_data import parse

    changes = {}
    for setting in settings or []:
        key, _, value = (part.strip() for part in setting.partition("="))
        if not key or not value:
            raise InputError(
                f"expected KEY=VALUE, such as spacecraft.thrust_n=0.2; got {setting!r}", "--set"
            )
        changes[key] = parse(value, f"--set {key}")[0]
    return changes


def _print_version(asked: bool) -> None:
    if asked:
        print(f"lyapjax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


@app.command()
def run(
    mission: MissionFile,
    output: Output = None,
    settings: Changes = None,
    device: Device = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Solve and analyse a mission, print a summary and write the result folder."""
    from lyapjax.files.mission import single_mission
    from lyapjax.files.writing import writable_folder

    checked = single_mission(mission, _changes(settings))
    folder = writable_folder(output or Path("results", mission.stem))
    with prepare(device, logging.INFO), terminal.progress_bar(), orderly_termination():
        from lyapjax.analysis.study import Execution
        from lyapjax.files.preparing import WITH_ENDS, prepare_solvers
        from lyapjax.files.runs import run_into, solved_for
        from lyapjax.parallel.cluster import checked_workers

        how = Execution(checked_workers(workers, scheduler), scheduler, device)
        run_ahead([prepare_solvers], checked, is_urgent=True)
        solve = partial(solved_for, checked, on_ends=partial(run_ahead, WITH_ENDS))
        best, record = run_into(checked, folder, how, solve)
    terminal.print_summary(best, record)
    terminal.say(f"Open {folder / 'report.html'}")


@app.command()
def replan(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="The plan's result folder.")],
    at_days: Annotated[float, _option("The days since the plan's departure.", "D")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="A new folder.")],
    trajectory: Annotated[
        Path | None,
        _option("A navigator's OEM, or other trajectory file. Default: the plan.", "FILE"),
    ] = None,
    wanted: Annotated[
        str | None, typer.Option("--object", metavar="NAME", help="Its object, if it has several.")
    ] = None,
    mass_kg: Annotated[float | None, _option("The mass then. Default: the plan's.", "M")] = None,
    device: Device = None,
) -> None:
    """Plan anew from a day of a result, to the same arrival, and write a result folder."""
    with prepare(device, logging.INFO), terminal.progress_bar(), orderly_termination():
        from lyapjax.files.replans import replan_into

        best, record = replan_into(result, output, at_days, trajectory, wanted, mass_kg)
    terminal.print_summary(best, record)
    terminal.say(f"Open {output / 'report.html'}")


@app.command()
def check(mission: MissionFile, settings: Changes = None) -> None:
    """Check a mission or a sweep, and print it as understood."""
    from lyapjax.dynamics import conics
    from lyapjax.files.mission import check_mission, file_warnings, read_mission
    from lyapjax.files.yaml_data import dump
    from lyapjax.sweeps.grid import grid_of

    checked = read_mission(mission, _changes(settings))
    for warning in file_warnings(checked):
        terminal.say(f"Warning: {warning}")
    system = checked.keys.system
    for name, end in checked.keys.ends.items():
        if end.about is not None:
            plane = conics.reference_plane(
                vars(system), conics.body(end.about, system, ""), end.axes
            )
            terminal.say(f"Angles at the {name} are from {plane}.")
    if checked.keys.sweep is not None:
        grid = grid_of(checked)
        terminal.say(f"A sweep of {grid.size} cases.")
        for extreme in (min, max):
            try:
                case = grid.with_values({key: extreme(own) for key, own in grid.axes.items()})
                check_mission(case.given, case.source)
            except InputError as error:
                terminal.say(f"Warning: some cases are invalid. {error}")
    print(dump(checked.keys.model_dump(mode="json", exclude_none=True)), end="")


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="The mission to print.")] = None,
) -> None:
    """List the bundled missions, or print one."""
    packaged = resources.files("lyapjax") / "configs"
    folder = packaged if packaged.is_dir() else Path(__file__).parents[2] / "configs"
    files = sorted(
        (file for file in folder.iterdir() if file.name.endswith(".yaml")),
        key=lambda file: file.name,
    )
    texts = {file.name.removesuffix(".yaml"): file.read_text("utf-8") for file in files}
    if name is not None:
        print(texts[names.choice(name.removesuffix(".yaml"), texts, "example")], end="")
        return
    for stem, text in texts.items():
        print(f"{stem:24}{text.splitlines()[0].lstrip('# ')}")


@app.command()
def schema() -> None:
    """Print the JSON Schema of a mission file, for editors."""
    from lyapjax.files.schema import MissionKeys

    print(json.dumps(MissionKeys.model_json_schema(), indent=1))


@app.command()
def orbit(
    system: Annotated[
        str, _option("A name, or '{mu: ..., length_km: ..., time_s: ...}'.", "SYSTEM")
    ] = "earth-moon",
    family: Annotated[str | None, _option(", ".join(labels.FAMILIES), "NAME")] = None,
    point: Annotated[str | None, _option("L1 to L5.", "POINT")] = None,
    branch: Annotated[
        str | None, _option("north, south, east, west, or such as 3:1.", "NAME")
    ] = None,
    jacobi: Annotated[str | None, _option("Size: the Jacobi constant.")] = None,
    energy: Annotated[str | None, _option("Size: the energy.")] = None,
    period: Annotated[str | None, _option("Size; or with --state a guess, or auto.")] = None,
    period_days: Annotated[
        str | None, typer.Option("--period-days", "--period_days", metavar="NUMBER", help="Size.")
    ] = None,
    z_amplitude_km: Annotated[
        str | None,
        typer.Option(
            "--z-amplitude-km", "--z_amplitude_km", metavar="NUMBER", help="Size: the largest |z|."
        ),
    ] = None,
    perilune_km: Annotated[
        str | None,
        typer.Option(
            "--perilune-km",
            "--perilune_km",
            metavar="NUMBER",
            help="Size: the least distance from the secondary's centre.",
        ),
    ] = None,
    resonance: Annotated[str | None, _option("Size: revolutions to synodic months.", "P:Q")] = None,
    member: Annotated[str | None, _option("Which of several members of one size.", "N")] = None,
    state: Annotated[str | None, _option("A rough state to correct.", "X,Y,Z,VX,VY,VZ")] = None,
    catalog: Annotated[str | None, _option("A JPL catalog file.", "FILE")] = None,
    row: Annotated[str | None, _option("Its row, counted from 0.", "N")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Find one periodic orbit. The options are the keys of a mission's end."""
    options = dict(locals())
    from lyapjax.files.mission import validated
    from lyapjax.files.schema import EndKeys, SystemKeys, system_constants
    from lyapjax.files.yaml_data import parse

    options["state"] = state and state.strip("[]() ").replace(",", " ").split()
    end = validated(EndKeys, {key: options.get(key) for key in EndKeys.model_fields})
    if state and end.period is None and end.period_days is None:
        raise InputError("is needed with a state; give a rough one, or auto", "period")
    try:
        constants = validated(SystemKeys, system_constants(parse(system, "--system")[0]))
    except InputError as error:
        raise InputError(str(error), "system") from None
    with prepare(None, logging.WARNING):
        from lyapjax.dynamics.system import System
        from lyapjax.ends.periodic import orbit_from_keys
        from lyapjax.files.solving import without_files

        bodies = System(**constants.model_dump())
        found = orbit_from_keys(bodies, without_files(end, bodies, Path()).given)
        terminal.print_orbit(found, as_json)


@app.command()
def sweep(
    mission: Annotated[
        Path, typer.Argument(metavar="SWEEP.yaml", help="A mission file with a sweep key.")
    ],
    output: Output = None,
    settings: Changes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = None,
    case: Annotated[
        int | None, _option("Also write this row's whole result, in case-N/.", "N")
    ] = None,
) -> None:
    """Solve a grid of missions into sweep.csv. The same command resumes."""
    from lyapjax.files.mission import read_mission
    from lyapjax.files.ownership import expect_usable
    from lyapjax.sweeps.grid import grid_of

    changes, folder = _changes(settings), output or Path("results", mission.stem)
    grid = grid_of(read_mission(mission, changes))
    if case is not None:
        own = folder / f"case-{names.whole(case, '--case', 0, grid.size - 1)}"
        if own.exists():
            expect_usable(own, grid.mission.keys)
    with prepare(None if scheduler or workers else device, logging.INFO), terminal.progress_bar():
        from lyapjax.analysis.study import Execution
        from lyapjax.files.analyses import analysed
        from lyapjax.sweeps import driver, words

        result = driver.sweep(
            mission, folder, changes=changes, device=device, workers=workers, scheduler=scheduler
        )
        if case is not None:
            with progress.tracked():
                progress.report(f"Solving case {case} again, for its whole result")
                whole = analysed(result.transfer(case), grid.mission, Execution(workers, scheduler))
                whole.save(folder / f"case-{case}")
    converged = int((result.table["status"] == "converged").sum())
    print(f"{converged} of {grid.size} cases converged: {folder / 'sweep.csv'}")
    if not converged:
        raise SolveError("sweep", "no case converged", "The column 'reason' of sweep.csv says why.")
    terminal.print_rows(words.overview(result._job.grid, result.table)[1:])
    terminal.say(f"Open {folder / 'report.html'}")


def main() -> None:
    """Run the command line, and exit with 2 for bad input or 3 if no solution was found."""
    start()
    terminal.tolerate_encodings()
    status: str | int | None = 0
    try:
        app(prog_name="lyapjax")
    except SystemExit as done:
        status = done.code
    except InputError as error:
        terminal.say(f"error: {error}")
        status = 2
    except SolveError as error:
        for stage in error.stages:
            terminal.say(f"  {stage.name}: done, at a nondimensional cost of {stage.cost:.6g}")
        terminal.say(f"no solution: {error}")
        for note in getattr(error, "__notes__", ()):
            terminal.say(note)
        status = 3
    leave(status)
