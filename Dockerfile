FROM python:3.11-slim-bookworm

# MetaDrive's OpenCV links against these. Debian drops old versions, so they are not pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libgl1 libglib2.0-0 \
    && rm -rf /var/lib/apt/lists/*

COPY . /opt/adapmen-ray
# Only the image for a GPU needs the CUDA libraries that PyPI's torch brings.
ARG TORCH=cpu
RUN if [ "$TORCH" = cpu ]; then PIP_NO_CACHE_DIR=1 /opt/adapmen-ray/scripts/cpu-torch pip; fi \
    && pip install --no-cache-dir --constraint /opt/adapmen-ray/constraints.txt "/opt/adapmen-ray[cluster]" \
    && useradd --create-home --uid 1000 adapmen \
    && install --directory --owner adapmen /home/adapmen/runs

USER 1000
WORKDIR /home/adapmen
ENV RAY_USAGE_STATS_ENABLED=0
CMD ["adapmen", "--help"]
