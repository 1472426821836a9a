# A Beam worker with trackbeam installed. From the checkout:
#   docker build -f deploy/Dockerfile -t trackbeam-worker .
# Both versions must be those of the Python that submits the job.
ARG PYTHON_VERSION=3.11
ARG BEAM_VERSION=2.78.0
FROM apache/beam_python${PYTHON_VERSION}_sdk:${BEAM_VERSION}
ARG BEAM_VERSION

COPY pyproject.toml README.md LICENSE /tmp/source/
COPY trackbeam /tmp/source/trackbeam
RUN pip install --no-cache-dir "/tmp/source[kafka,s3]" "apache-beam==${BEAM_VERSION}" \
    && rm -rf /tmp/source

# Compile the filter now. A worker on another kind of processor compiles it again as it starts.
# Its folder is named outright, because a runner may start the worker with another HOME.
ENV NUMBA_CACHE_DIR=/var/cache/trackbeam
WORKDIR /
RUN trackbeam simulate S1 -o /tmp/plots.parquet \
    && trackbeam run /tmp/plots.parquet -o /tmp/out --sensor air --shards 2 \
    && rm -rf /tmp/plots.parquet /tmp/out

# The base image's entry point stays: runners start the worker through it.
