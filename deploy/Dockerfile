# One image for the scheduler, the workers and the client. From the repository's root:
#
#   docker build --file deploy/Dockerfile --tag mcfarm:0.1.0 .
FROM python:3.11.13-slim-bookworm

WORKDIR /src
COPY deploy/requirements.txt deploy/
RUN python -m pip install --no-cache-dir --no-deps --requirement deploy/requirements.txt
COPY pyproject.toml README.md LICENSE ./
COPY mcfarm mcfarm
RUN python -m pip install --no-cache-dir --no-deps --no-build-isolation . && python -m pip check

# The user has no home, and may have another number, so caches go to /tmp.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 10001:10001
WORKDIR /tmp
CMD ["mcfarm", "--help"]
