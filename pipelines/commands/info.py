"""``regrid info``: the facts of a file."""

import json

from pipelines.console import held_notes
from pipelines.facts import as_text, dataset_facts
from pipelines.job.plan import open_file
from regrid.dataset.absent import absent_report
from regrid.files.attributes import to_json
from regrid.files.secrets import without_credentials


def describe_file(path: str, read: list[str] | None, as_json: bool) -> str:
    """The facts of a file, as labelled lines or as strict JSON."""
    with held_notes() as notes:
        data = open_file(path, read)
        facts = {"path": without_credentials(path)} | dataset_facts(data)
        facts |= {"absent": absent_report(data)}
        facts["attributes"] = facts.pop("attributes")
        if absent := facts["absent"]:  # It is one of the facts, so the note would repeat it.
            notes[:] = [note for note in notes if absent not in note.getMessage()]
    return json.dumps(to_json(facts), indent=2) if as_json else as_text(facts)
