import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

CHECKS = [not_a_server_error, status_code_conformance, content_type_conformance, response_schema_conformance]
POSITIVE = schemathesis.GenerationMode.POSITIVE
ENDLESS = "/v1/networks/{name}/events"


@pytest.fixture(scope="module")
def schema(service):
    return schemathesis.openapi.from_url(f"{service.url}/openapi.json")


def test_every_example_in_the_docs_works(schema, network):
    operations = sorted(
        (found.ok() for found in schema.get_all_operations()), key=lambda o: o.method != "put"
    )
    tried = 0
    for operation in operations:
        for media_type, content in operation.definition.raw.get("requestBody", {}).get("content", {}).items():
            for example in content.get("examples", {}).values():
                case = operation.Case(
                    path_parameters={"name": network.name}, body=example["value"], media_type=media_type
                )
                body = {"content" if media_type == "text/csv" else "json": example["value"]}
                url = case.formatted_path
                reply = network.http.request(case.method, url, headers={"content-type": media_type}, **body)
                assert reply.is_success, reply.text
                case.validate_response(reply, checks=CHECKS)
                tried += 1
    assert tried == 8


@pytest.mark.parametrize("mode", list(schemathesis.GenerationMode), ids=lambda mode: mode.value)
def test_generated_requests_get_documented_replies_and_no_500(schema, network, mode):
    network.create("abc")
    network.send([[1, 2, 3], [2, 1, 0], [0, 1, 5]])
    network.flush()
    operations = [found.ok() for found in schema.get_all_operations()]
    for operation in sorted(operations, key=lambda operation: operation.method == "delete"):
        if operation.path == ENDLESS:
            continue

        @settings(max_examples=15, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
        @given(operation.as_strategy(generation_mode=mode if operation.body or operation.query else POSITIVE))
        def check(case):
            if "name" in (case.path_parameters or {}):
                case.path_parameters["name"] = network.name
            if case.path.endswith("probabilities") and case.query:
                case.query.pop("after", None)  # or it would wait
            case.call_and_validate(checks=CHECKS)

        check()
