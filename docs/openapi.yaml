openapi: 3.1.0
info:
  title: Shoal gateway
  version: 0.1.0
  description: >-
    Shoal's own routes. The same port also serves /ipfs/, /ipns/ and /routing/v1/ as the IPFS
    specifications define them. http.md describes access and limits.
servers:
  - url: http://127.0.0.1:9000
security:
  - {}
  - token: []
paths:
  /upload:
    post:
      operationId: upload
      summary: Store and pin a file, or several as a directory
      description: Answers once the content is durable. A failed upload keeps nothing.
      parameters:
        - name: X-Filename
          in: header
          description: The name of a raw body, as plain UTF-8.
          schema: {type: string}
        - name: profile
          in: query
          schema: {enum: [unixfs-v1-2025, unixfs-v0-2015]}
        - name: hash
          in: query
          schema: {enum: [blake3, sha2-256, sha2-512]}
        - name: chunker
          in: query
          description: N is from 1024 to 2097152.
          schema: {type: string, pattern: "^(size-[0-9]+|auto|fastcdc)$", examples: [size-262144]}
        - name: max-links
          in: query
          schema: {type: integer, minimum: 2}
        - name: only-hash
          in: query
          description: Compute the CID and store nothing.
          schema: {type: boolean}
        - name: ttl
          in: query
          description: The pin ends after this long.
          schema: {$ref: "#/components/schemas/Duration"}
        - name: copies
          in: query
          description: Keep so many copies on the members of a private swarm that offer space.
          schema: {type: integer, minimum: 1, maximum: 100}
        - name: wait
          in: query
          description: With `copies`, answer only once they are durable.
          schema: {type: boolean}
        - name: folder-name
          in: query
          description: The name of the pin, if the upload is a directory. The CID does not change.
          schema: {type: string}
      requestBody:
        content:
          application/octet-stream:
            schema:
              description: The file's bytes. Any media type but multipart will do, and is kept.
              type: string
              format: binary
          multipart/form-data:
            schema:
              description: Each part with a file name is a file. Slashes in names make folders.
              type: object
              properties:
                file: {type: array, items: {type: string, format: binary}}
      responses:
        "200":
          description: Durable and pinned.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Upload"}
          links:
            download: {operationId: download, parameters: {cid: "$response.body#/cid"}}
            manifest: {operationId: manifest, parameters: {cid: "$response.body#/cid"}}
        4XX: {$ref: "#/components/responses/Error"}
        "507": {$ref: "#/components/responses/Error"}
  /download:
    parameters:
      - $ref: "#/components/parameters/cid"
      - $ref: "#/components/parameters/local"
      - $ref: "#/components/parameters/timeout"
      - name: Range
        in: header
        schema: {type: string, examples: [bytes=0-1023, bytes=-10]}
      - name: If-Range
        in: header
        schema: {type: string}
      - name: If-None-Match
        in: header
        schema: {type: string}
    get:
      operationId: download
      summary: A file's bytes, or a directory as a tar
      description: >-
        Streamed from the store or the network, and verified block by block. A failure after the
        headers resets the connection.
      responses:
        "200":
          description: The content. A manifest's CID also gives the file name and media type.
          headers:
            Etag: {schema: {type: string}}
            Content-Disposition: {schema: {type: string}}
          content:
            "*/*": {}
        "206":
          description: The range.
          headers:
            Content-Range: {schema: {type: string}}
          content:
            "*/*": {}
        "304": {description: The client holds it already.}
        4XX: {$ref: "#/components/responses/Error"}
        "502": {$ref: "#/components/responses/Error"}
        "504": {$ref: "#/components/responses/Error"}
    head:
      operationId: describe
      summary: The headers of a download
      responses:
        default: {description: "As for GET, with no body."}
  /manifest:
    get:
      operationId: manifest
      summary: The flat, ordered list of a file's chunks
      parameters:
        - $ref: "#/components/parameters/cid"
        - $ref: "#/components/parameters/local"
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: The list.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/ChunkList"}
        4XX: {$ref: "#/components/responses/Error"}
        "502": {$ref: "#/components/responses/Error"}
        "504": {$ref: "#/components/responses/Error"}
  /healthz:
    get:
      operationId: health
      summary: Whether the node is ready
      security: []
      responses:
        "200":
          description: Ready.
          content:
            application/json:
              schema:
                type: object
                required: [status]
                properties:
                  status: {const: ok}
components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
      description: The contents of gateway.token in the repo.
  parameters:
    cid:
      name: cid
      in: query
      required: true
      description: A CID or a manifest's CID in any base, with a path if wanted, or /name/NAME or /ipns/NAME.
      schema: {type: string, examples: [bafkqabtimvwgy3yk]}
    local:
      name: local
      in: query
      description: Never ask the network.
      schema: {enum: ["0", "1", "false", "true"], default: "0"}
    timeout:
      name: timeout
      in: query
      description: How long the fetch may go without progress, up to an hour. The default is 30s.
      schema: {$ref: "#/components/schemas/Duration"}
  responses:
    Error:
      description: >-
        400 bad input, 401 or 403 refused, 404 no such path or no trace of the CID, 408 the body
        stopped, 411 no length in HTTP/1.0, 412 If-Match failed, 413 or 431 past a limit, 416 a
        range outside the file, 422 a DAG that contradicts itself, 429 too many fetches or
        connections, 502 or 504 out of reach for now, 507 no space.
      content:
        application/json:
          schema:
            type: object
            required: [error, message]
            properties:
              error: {type: string, description: A word for programs., examples: [not_found]}
              message: {type: string, description: The cause and the next step.}
  schemas:
    Duration:
      type: string
      pattern: "^[0-9]+(ms|s|m|h|d|w)?$"
      examples: [30s, 12h]
    Upload:
      type: object
      required: [cid, size, name, manifest]
      properties:
        cid: {type: string, description: Names the bytes alone.}
        size: {type: integer, minimum: 0}
        name: {type: string, description: Empty if none was given.}
        manifest:
          type: [string, "null"]
          description: Names the bytes with their name and media type. Null for a directory.
    ChunkList:
      type: object
      required: [version, hash_algo, chunk_size, total_size, filename, chunks]
      properties:
        version: {type: integer}
        hash_algo: {type: string}
        chunk_size: {type: integer}
        total_size: {type: integer}
        filename: {type: string}
        chunks:
          type: array
          items:
            type: object
            required: [index, size, hash]
            properties:
              index: {type: integer}
              size: {type: integer}
              hash: {type: string, description: The digest in hex.}
