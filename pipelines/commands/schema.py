"""``regrid schema``: the JSON Schema of jobs."""

from typing import Any

from pydantic import TypeAdapter

from pipelines.job.schema import job_model, step_model
from pipelines.job.signatures import model
from regrid.accessor import STEPS


def json_schema() -> dict[str, Any]:
    """A JSON Schema of jobs, with which an editor completes keys and marks mistakes."""
    steps = {name: (step_model(name) | None, None) for name in STEPS}
    schema = TypeAdapter(job_model(model("Step", steps))).json_schema()
    bare = [
        name
        for name in STEPS
        if not any(field.is_required() for field in step_model(name).model_fields.values())
    ]
    step = schema["$defs"]["Step"] | {"minProperties": 1, "maxProperties": 1}
    schema["$defs"]["Step"] = {"anyOf": [step, {"enum": bare}]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema
