# From the repository's root:
#
#   docker build -f deploy/Dockerfile -t sennitdb .
#
# With static programs already in dist/, add --build-arg PROGRAMS=prebuilt.
ARG PROGRAMS=compiled

FROM rust:1.95-bookworm AS compiled
WORKDIR /source
COPY . .
# Naming the target keeps the flag away from build scripts and procedural macros.
RUN target=$(rustc --print host-tuple) \
    && RUSTFLAGS="-C target-feature=+crt-static -C strip=symbols" \
        cargo build --profile dist --locked --target "$target" --bins \
    && mkdir -p /out/bin /out/empty \
    && cp "target/$target/dist/sennitdb" "target/$target/dist/sennitdb-server" /out/bin

FROM scratch AS prebuilt
# Without BuildKit this stage is built even when it is not used, so one of the patterns must match.
COPY Cargo.tom[l] dis[t]/sennitdb* /out/bin/
WORKDIR /out/empty

FROM ${PROGRAMS} AS programs

FROM scratch
COPY --from=programs /out/bin/sennitdb /out/bin/sennitdb-server /usr/bin/
COPY --from=programs --chown=65532:65532 /out/empty /data
COPY --from=programs --chown=65532:65532 /out/empty /tmp
USER 65532:65532
ENV PATH=/usr/bin SENNITDB_LISTEN=0.0.0.0:7741 SENNITDB_DATA_DIR=/data
VOLUME /data
EXPOSE 7741
# The start period allows for the recovery of a large store.
HEALTHCHECK --interval=10s --timeout=5s --start-period=5m CMD ["sennitdb", "health"]
ENTRYPOINT ["sennitdb-server"]
