"""Java libraries, fetched once with Maven into the user's cache folder."""

import subprocess

from tests.services.server import cached, program

COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
PROJECT = """<project><modelVersion>4.0.0</modelVersion>
<groupId>trackbeam</groupId><artifactId>tests</artifactId><version>1</version>
<dependencies>{}</dependencies></project>"""
DEPENDENCY = (
    "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"
)


def jars(*artifacts):
    """The folder that holds these GROUP:ARTIFACT:VERSION and all that they need."""
    with cached(artifacts) as folder:
        if not (folder / "jars").exists():
            dependencies = "".join(DEPENDENCY.format(*each.split(":")) for each in artifacts)
            (folder / "pom.xml").write_text(PROJECT.format(dependencies))
            command = [program("mvn"), "--batch-mode", "--quiet", COPY, "-DoutputDirectory=part"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"Maven could not fetch {artifacts}:\n{done.stdout[-3000:]}")
            (folder / "part").rename(folder / "jars")
    return folder / "jars"
