"""What an operator's tools see of a job."""

import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families


def fetch(port, path):
    """The status and the text. The status is None while nothing listens."""
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}", timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


def metrics(port):
    """Each value under its name, less "trackbeam_", followed by its labels' values."""
    families = text_string_to_metric_families(fetch(port, "/metrics")[1])
    return {
        " ".join([sample.name.removeprefix("trackbeam_"), *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }
