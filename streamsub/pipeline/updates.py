"""What a job may carry over from its last run, now that the data may have changed."""

from streamsub.execution.records import digest
from streamsub.execution.state import SavedState
from streamsub.pipeline.job import Job
from streamsub.sampling.moments import Anchor

# Sizes and pilot were chosen for the data as it was. Past this ratio of rows they no longer suit it.
_OUTGROWN = 16


def compare_with_last_run(job: Job) -> None:
    """Unchanged data replays the last run step for step, which is what makes a resumed job identical."""
    state = job.state
    if not isinstance(state, SavedState):
        return
    chunks: dict[str, list[str]] = {}
    for index, chunk in enumerate(job.runner.source.chunks):
        chunks.setdefault(chunk.key.rpartition("#")[0], []).append(
            digest(chunk.key, job.runner.version(index))
        )
    now = {file: digest(versions) for file, versions in chunks.items()}
    before = state.decisions.get("manifest")
    if before == now:
        return
    if before is None:
        if state.had_entries:
            job.note(
                "Reading all data to renew a state from another formula, options or version, or damaged."
            )
        job.start_over(manifest=now)
        return
    changed = sum(before[file] != now[file] for file in before.keys() & now.keys())
    job.note(
        f"Since the last run: {len(now.keys() - before.keys())} file(s) added, {changed} changed, "
        f"{len(before.keys() - now.keys())} removed."
    )
    sizes = state.decisions.get("sizes")
    if not state.decisions["origin"].items() & now.items():
        job.note("Reading all data: none of the files that the pilot was taken from is left.")
        job.start_over(manifest=now)
    elif sizes is not None and not 1 / _OUTGROWN <= job.rows / sizes.rows <= _OUTGROWN:
        job.note(
            f"Reading all data: it had {sizes.rows:,} rows when the pilot was taken, and has {job.rows:,}."
        )
        job.start_over(manifest=now)
    else:
        carried = state.decisions.get("reached", state.decisions.get("carried", []))
        state.record(state.decisions | {"manifest": now, "carried": carried, "updated": True})


def carried_anchors(job: Job) -> list[tuple[int, Anchor]]:
    """The anchors that the last run moved to, each with its model's number."""
    return job.state.decisions.get("carried", [])


def remember_anchors(job: Job, anchors: list[tuple[int, Anchor]]) -> None:
    job.state.record(job.state.decisions | {"reached": anchors})
