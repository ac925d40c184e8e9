"""Validate built manifests strictly: against Kubernetes' schemas and the Dask operator's CRDs."""

import sys
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import yaml

KUBERNETES_VERSIONS = ("1.31", "1.37")  # the oldest supported, and the newest known
CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"


def strict(schema: dict) -> dict:
    """A CRD lets unknown keys pass, and the API server then drops them without a word."""
    if "properties" in schema:
        properties = {name: strict(part) for name, part in schema["properties"].items()}
        schema = {"additionalProperties": False, **schema, "properties": properties}
    if "items" in schema:
        schema = {**schema, "items": strict(schema["items"])}
    return schema


def operator_schema(resource: dict) -> dict:
    path = distribution("dask-kubernetes").locate_file(f"{CRDS}/{resource['kind'].lower()}.yaml")
    crd = yaml.load(path.read_text(), yaml.CSafeLoader)["spec"]
    versions = {f"{crd['group']}/{version['name']}": version for version in crd["versions"]}
    schema = strict(versions[resource["apiVersion"]]["schema"]["openAPIV3Schema"])
    schema["properties"] = {"apiVersion": {}, "kind": {}, "metadata": {}} | schema["properties"]
    return schema


def validate(resource: dict) -> None:
    if resource["apiVersion"].startswith("kubernetes.dask.org/"):
        jsonschema.Draft7Validator(operator_schema(resource)).validate(resource)
    else:
        for version in KUBERNETES_VERSIONS:
            kubernetes_validate.validate(resource, version, strict=True)


resources = list(yaml.safe_load_all(Path(sys.argv[1]).read_text()))
if not resources:
    sys.exit(f"{sys.argv[1]} is empty")
for resource in resources:
    try:
        validate(resource)
    except jsonschema.ValidationError as error:
        where = ".".join(map(str, error.path))
        sys.exit(f"{resource['kind']} {resource['metadata']['name']}: {where}: {error.message}")
