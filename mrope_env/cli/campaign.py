"""``mrope campaign``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from mrope_env.cli import options
from mrope_env.cli.output import make_table, output_folder, print_result, progress_bar, say
from mrope_env.experiments import runners, sources, store
from mrope_env.experiments.campaign import Cell, Plan, Study, axis, check_size, cross
from mrope_env.experiments.paper import paper_plan
from mrope_env.experiments.trial import base_settings
from mrope_env.files.text import claimed
from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import check_choice
from mrope_env.simulation.batch import usable_cores

_VARY_HELP = (
    "The values to try for a setting, or for policy, mode, solver or compression. Repeat it "
    "to fly every combination."
)


def _parse_axis(text: str) -> list[Cell]:
    key, values = options.split_assignment(text, "--vary")
    parsed = options.parse_value(key, f"[{values}]")
    if not isinstance(parsed, list):
        parsed = [options.parse_value(key, value.strip()) for value in values.split(",")]
    if not parsed:
        raise InputError(f"--vary {key} has no values. Give some, as in {key}=1,2.")
    return axis(key, parsed)


def _sweep(
    vary: list[str],
    scenario: Path | None,
    overrides: dict[str, Any],
    trials: int,
    timed: bool,
    seed: int,
) -> Plan:
    axes = list(map(_parse_axis, vary))
    keys = [key for cells in axes for key in cells[0].factors]
    if len(set(keys)) < len(keys):
        raise InputError("--vary names a setting twice. Give all its values in one list.")
    for key in overrides.keys() & keys:
        if not isinstance(overrides[key], dict):
            say(f"Warning: --vary {key} replaces the {key} that is also given.")
    check_size(axes)
    base = base_settings(scenario, overrides, [key.partition(".")[0] for key in keys])
    return Plan("sweep", base, [Study("sweep", cross(*axes), trials, timed)], seed)


def _finish(folder: Path, plan: Plan, workers: int, ray_address: str | None, quiet: bool) -> Any:
    """Fly the trials that have no result yet, and return all results."""
    results, total = store.read_results(folder, plan), plan.size
    waiting = [trial for trial in plan.trials() if trial.name not in results]
    if not waiting:
        return results
    plan = sources.with_sources(plan, bool(results))
    store.save_plan(folder, plan)
    say(f"{len(waiting)} of {total} trials to fly. If stopped, go on with --resume '{folder}'.")
    if ray_address is None:
        flights = runners.on_local_cores(plan.base, waiting, workers)
    else:
        flights = runners.on_ray(plan.base, waiting, workers, ray_address)
    with progress_bar("Flying", quiet) as bar:
        for trial, result in flights:
            sources.check_unchanged(plan)
            store.save_trial(folder, trial, result)
            results[trial.name] = result
            bar(len(results), total)
    return results


def _publish(folder: Path, plan: Plan, results: Any, as_json: bool) -> None:
    from mrope_env.experiments.illustrations import paper_figures
    from mrope_env.experiments.report import summary_table, write_report
    from mrope_env.experiments.results import summarize_study, write_tables

    write_tables(folder, plan, results)
    figures = paper_figures(plan.base, plan.first_seed) if plan.name == "paper" else {}
    write_report(folder / "report.html", plan, results, figures)
    summaries = {study.name: summarize_study(plan, study, results) for study in plan.studies}
    for study in () if as_json else plan.studies:
        table = make_table(*summary_table(study, summaries[study.name]))
        table.title = study.name
        print_result({}, False, table)
    result = {
        "trials": len(results),
        "errors": sum("error" in result for result in results.values()),
        "csv": str(folder / "results.csv"),
        "report": str(folder / "report.html"),
    }
    print_result(result | ({"studies": summaries} if as_json else {}), as_json)


def campaign(
    context: Context,
    name: Annotated[
        str, Argument(help="sweep for a sweep of your own, or paper for the paper's experiments.")
    ] = "sweep",
    vary: Annotated[list[str] | None, Option(metavar="KEY=A,B,...", help=_VARY_HELP)] = None,
    trials: Annotated[
        int | None,
        Option(min=1, help="How many missions to fly for each combination. By default 50."),
    ] = None,
    baseline_trials: Annotated[
        int | None,
        Option(
            min=1,
            help="In the paper's campaign, a lower number of trials for the centralized filter, "
            "which takes hours.",
        ),
    ] = None,
    quick: Annotated[
        bool,
        Option(
            "--quick",
            help="Fly 2 trials for each combination. The paper's campaign also gets fewer "
            "combinations and very short missions.",
        ),
    ] = False,
    timed: Annotated[
        bool, Option("--timed", help="Also measure the filter's time per step, in timings.csv.")
    ] = False,
    scenario: options.Scenario = None,
    preset: options.Preset = None,
    map: options.Map = None,
    changes: options.Changes = None,
    policy: Annotated[str | None, Option(help=options.POLICY_HELP)] = None,
    mode: Annotated[
        str | None, Option(help="The filter's mode, as for 'mrope run'. By default the task's own.")
    ] = None,
    seed: Annotated[int, Option(min=0, help="The seed of each combination's first mission.")] = 0,
    workers: options.Workers = None,
    ray_address: Annotated[
        str | None,
        Option(
            help="Fly on the Ray cluster at HOST:PORT, or give 'local' to start Ray on this "
            "machine. Needs the cluster extra."
        ),
    ] = None,
    out: options.Out = None,
    resume: Annotated[
        Path | None,
        Option(help="Finish the campaign in this folder. --trials may add trials to it."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Fly many missions for each combination of settings.

    The command prints a summary, and writes results.csv, with a row for each mission, and
    report.html, with plots. To continue a campaign that was stopped, use --resume, or repeat the
    command with the same --out.
    """
    check_choice("campaign", name, ("sweep", "paper"))
    overrides = options.overrides_from(changes, preset=preset, map=map, policy=policy, mode=mode)
    customized = bool(vary or scenario or overrides or timed)
    if customized and (resume is not None or name == "paper"):
        raise InputError(
            "The paper's campaign, or a resumed one, has its own settings. Drop yours."
        )
    if resume is not None:
        options.say_unused(
            context, "with --resume", "name", "baseline_trials", "quick", "seed", "out"
        )
        plan = store.read_plan(resume)
        plan = plan.with_trials(trials) if trials else plan
    elif name == "paper":
        plan = paper_plan(quick, trials, baseline_trials, seed)
    else:
        options.say_unused(context, "on this sweep", "baseline_trials", *["quick"] * bool(trials))
        plan = _sweep(vary or [], scenario, overrides, trials or (2 if quick else 50), timed, seed)
    if ray_address not in (None, "local"):
        options.say_unused(context, "on a cluster, which has its own cores", "workers")
    is_open = resume is None or not store.is_finished(resume, plan)
    if is_open:  # a finished campaign opens without the files that it named
        sources.check_unchanged(plan)
        with progress_bar("Checking", as_json or plan.size < 1000) as bar:
            plan.check(bar)
    folder = resume or output_folder(out, "campaign")
    with claimed(folder):
        plan = store.continued(folder, plan)
        if is_open:
            sources.check_unchanged(plan)
        results = _finish(folder, plan, workers or usable_cores(), ray_address, as_json)
        _publish(folder, plan, results, as_json)
