FROM python:3.12-slim
COPY . /src
RUN pip install --no-cache-dir /src && useradd --uid 10001 streamfit && install -d -o streamfit /data
USER 10001
ENV NUMBA_CACHE_DIR=/data/kernels OPENBLAS_NUM_THREADS=1
VOLUME /data
EXPOSE 7070 7070/udp 7071
ENTRYPOINT ["streamfit"]
CMD ["serve", "--tcp", "0.0.0.0:7070", "--udp", "0.0.0.0:7070", "--http", "0.0.0.0:7071", "--state-dir", "/data"]
