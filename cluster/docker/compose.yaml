# A Dask cluster and an S3 server on one machine:
#   PHOTOS=/path/to/photos docker compose run --rm job
name: pse-dask

x-pse-dask: &pse-dask
  build:
    context: ../..
    dockerfile: cluster/docker/Dockerfile
  init: true
  read_only: true
  volumes: [/tmp]
  cap_drop: [ALL]
  environment:
    AWS_ENDPOINT_URL: http://s3:7070
    AWS_ACCESS_KEY_ID: &access-key ${S3_ACCESS_KEY:-pse-dask}
    AWS_SECRET_ACCESS_KEY: &secret-key ${S3_SECRET_KEY:-local-use-only}
    AWS_DEFAULT_REGION: us-east-1

services:
  # Serves each folder in /buckets as a bucket.
  s3:
    image: versity/versitygw:v1.8.0
    command: [posix, /buckets]
    environment:
      ROOT_ACCESS_KEY: *access-key
      ROOT_SECRET_KEY: *secret-key
    volumes:
      - ${PHOTOS:?set PHOTOS to the absolute path of a folder of photos}:/buckets/photos:ro
      - maps:/buckets/maps
    ports: ["127.0.0.1:7070:7070"]

  scheduler:
    <<: *pse-dask
    command: [dask, scheduler]
    # The dashboard only. Whoever reaches the scheduler's own port, 8786, can run any code.
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *pse-dask
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1"]
    depends_on: [scheduler, s3]
    deploy:
      replicas: ${WORKERS:-2}

  job:
    <<: *pse-dask
    command: [pse-dask, run, "s3://photos", --out, "s3://maps/photos.zarr",
              --scheduler, "tcp://scheduler:8786"]
    depends_on: [worker]
    profiles: [job]

volumes:
  maps:
