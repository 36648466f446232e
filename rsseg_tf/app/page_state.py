"""The state of the work, as the page shows it."""

from collections import Counter
from typing import Any

import shapely

from rsseg_tf.app.class_list import ClassList
from rsseg_tf.app.sample_file import SampleState
from rsseg_tf.app.session import LabellingSession
from rsseg_tf.teaching.finished import DATASET
from rsseg_tf.vector.shapes.roles import Role

TRAINING = f"rsseg-tf train {DATASET} --out trained"


def page_state(session: LabellingSession) -> dict[str, Any]:
    reading, learner, results = session.samples.read(), session.learner, session.results
    answer, job, stops, worded = learner.answer, results.task, session.stops, session.worded
    tally, tool = reading.tally, session.tool
    has_area = any(role is Role.FINISHED for _, role in tally)
    classes = _classes(session.classes, reading, tally)
    return {
        "classes": classes,
        "samples": str(hash(repr(reading.stamp))),
        "shown": learner.shown,
        "surveyed": learner.features is not None,
        "has_map": answer.preview is not None,
        "has_learnt": bool(answer.last and len(answer.last.used)),
        "can_map": answer.last is not None,
        "behind": learner.is_behind(reading) and not stops,
        "doing": learner.doing,
        "has_failed": learner.task.failure is not None,
        "fault": worded(session.fault(reading)),
        "stops": [{"code": own.code, "message": worded(str(own))} for own in stops],
        "problem": worded(answer.problem),
        "warnings": session.warnings,
        "outliner": {
            "is_loaded": tool.is_loaded,
            "doing": tool.task.doing,
            "problem": worded(tool.problem or tool.task.failure),
        },
        "objects": _objects(session, reading) if any(own["objects"] for own in classes) else None,
        "dataset": _dataset(session, has_area),
        "mapping": job.doing if job and job.is_running else None,
        "cancelling": bool(job and job.is_running and job.is_stopping),
        "mapping_problem": worded(job.failure) if job else None,
        "mapped": results.are_there and not results.is_running,
        "object_count": sum(results.run.last["objects"].values()) if results.has_objects else None,
        "outdated": session.outdated(reading) if results.are_there else None,
        "check_points": session.check.wanted,
    }


def _classes(
    classes: ClassList, reading: SampleState, tally: Counter[tuple[str | None, Role]]
) -> list[dict[str, Any]]:
    samples, outlines = Counter[str | None](), Counter[str | None]()
    for (name, role), count in tally.items():
        samples[classes.id_of(name)] += count * role.is_sample
        outlines[classes.id_of(name)] += count * (role in (Role.OUTLINE, Role.ACCEPTED))
    return [
        own.model_dump()
        | {"samples": samples[own.id], "outlines": outlines[own.id]}
        | {"objects": reading.has_objects(own.name), "fixed": own.name in classes.fixed}
        for own in classes.entries
    ]


def _objects(session: LabellingSession, reading: SampleState) -> dict[str, Any]:
    is_current, finder = session.learner.has_objects_of(reading), session.learner.objects
    shown, state = finder.shown, finder.state
    counts = {
        session.classes.id_of(name): {"all": total, "given": given}
        for name, (total, given) in (state.counts or {}).items()
    }
    return {
        "counts": counts or None,
        "searched": state.searched,
        "problem": session.worded(state.problem),
        "is_current": is_current,
        "shown": shown,
    }


def _dataset(session: LabellingSession, has_area: bool) -> dict[str, Any] | None:
    dataset, answer = session.learner.dataset, session.learner.answer
    if count := len(dataset.unoutlined):
        x, y = shapely.get_coordinates(shapely.point_on_surface(dataset.unoutlined[0]))[0].tolist()
        strokes = "A stroke there shows" if count == 1 else f"{count} strokes there show"
        problem = (
            f"The finished ground cannot be trained on yet. {strokes} an object that has no "
            "outline: outline the object, or erase the stroke."
        )
        return {"problem": problem, "place": {"x": x, "y": y}}
    if dataset.is_ready:
        return {"count": sum(dataset.counts.values()), "command": TRAINING}
    if has_area and answer.reading.annotations and not (answer.last or answer.problem):
        return {"problem": "The finished ground can be trained on once two classes have strokes."}
    return {"problem": session.worded(dataset.problem)} if dataset.problem else None
