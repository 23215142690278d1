# docker build -t tenure:0.3 .
# docs/containers.md says how to run it, and how to build it from a binary that you already have.

ARG BUILDER=rust:1.95-bookworm

FROM $BUILDER AS build
WORKDIR /source
COPY . .
RUN cargo build --profile dist --locked && packaging/image-root target/dist/tenure /image

FROM scratch AS files
COPY --from=build /image /

FROM scratch
LABEL org.opencontainers.image.title="Tenure" \
      org.opencontainers.image.description="A cache server for memcached clients" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY --from=files / /
# An empty folder for TENURE_STATE_DIR. A volume that is mounted here takes over its owner.
COPY --from=files --chown=11211:11211 /tmp /var/lib/tenure
ENV PATH=/usr/local/bin:/bin
USER 11211:11211
EXPOSE 11211 11280
HEALTHCHECK --interval=10s --timeout=5s --start-period=10m CMD ["tenure", "health"]
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["memcached"]
