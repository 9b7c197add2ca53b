# One image for the services, the console and Ray's nodes. From the repository's root:
#   docker build -f docker/Dockerfile -t feedertwin:0.1.0 .
FROM python:3.12-slim-bookworm AS base

# Numba uses cached code only on the processor that it was compiled for, so the image names one that every machine has.
# With --build-arg CPU=x86-64-v3 the kernels use AVX2, and crash where it is missing.
ARG CPU=generic
ENV NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/tmp/kernels \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MALLOC_ARENA_MAX=2 \
    RAY_USAGE_STATS_ENABLED=0 \
    HOME=/tmp

FROM base AS build
WORKDIR /src
COPY . .
RUN ["sh", "docker/build", "/opt/feedertwin"]

FROM base
COPY --from=build /opt/feedertwin /opt/feedertwin
# KubeRay starts Ray from a login shell, which forgets a PATH that is set here.
RUN ln -s /opt/feedertwin/bin/feedertwin /opt/feedertwin/bin/ray /usr/local/bin/ \
    && useradd --uid 10001 --user-group --home-dir /tmp --no-log-init feedertwin \
    && install -d -o 10001 -g 10001 -m 700 /data
USER 10001:10001
WORKDIR /tmp
ENV FEEDERTWIN_DATA_DIR=/data
EXPOSE 8080 9051-9055 50051-50055
ENTRYPOINT ["/opt/feedertwin/entrypoint"]
CMD ["feedertwin", "serve"]
