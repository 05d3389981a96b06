openapi: 3.1.0
info:
  title: Shoal gateway
  version: 0.1.0
  description: >-
    Shoal's own routes, and the IPFS Pinning Service API. The same port also serves /ipfs/, /ipns/
    and /routing/v1/ as the IPFS specifications define them. http.md describes access and limits.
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
  /pins:
    get:
      operationId: listPinRequests
      summary: List requests to pin, newest first
      description: pinning.md describes the pinning service.
      security: [token: []]
      parameters:
        - name: cid
          in: query
          explode: false
          schema: {type: array, items: {type: string}, minItems: 1, maxItems: 10}
        - name: name
          in: query
          schema: {type: string, maxLength: 255}
        - name: match
          in: query
          description: How `name` is compared. The forms with an i ignore case.
          schema: {enum: [exact, iexact, partial, ipartial], default: exact}
        - name: status
          in: query
          explode: false
          schema:
            type: array
            items: {$ref: "#/components/schemas/PinRequestStatus"}
            minItems: 1
            default: [pinned]
        - name: before
          in: query
          description: For the next page, give the `created` of the last result.
          schema: {type: string, format: date-time}
        - name: after
          in: query
          schema: {type: string, format: date-time}
        - name: meta
          in: query
          description: A JSON object. A request matches if its `meta` has all of these pairs.
          schema: {type: string, examples: ['{"app": "photos"}']}
        - name: limit
          in: query
          schema: {type: integer, minimum: 1, maximum: 1000, default: 10}
      responses:
        "200":
          description: One page.
          content:
            application/json:
              schema:
                type: object
                required: [count, results]
                properties:
                  count: {type: integer, description: Of all the requests that match.}
                  results: {type: array, items: {$ref: "#/components/schemas/PinRequest"}}
        4XX: {$ref: "#/components/responses/PinFailure"}
        5XX: {$ref: "#/components/responses/PinFailure"}
    post:
      operationId: addPinRequest
      summary: Ask the node to fetch and keep a DAG
      description: Answers once the request is durable.
      security: [token: []]
      requestBody: {$ref: "#/components/requestBodies/Pin"}
      responses:
        "202": {$ref: "#/components/responses/PinRequest"}
        4XX: {$ref: "#/components/responses/PinFailure"}
        5XX: {$ref: "#/components/responses/PinFailure"}
  /pins/{requestid}:
    parameters:
      - name: requestid
        in: path
        required: true
        schema: {type: string, pattern: "^[0-9a-f]{32}$"}
    get:
      operationId: getPinRequest
      summary: One request, with its status
      security: [token: []]
      responses:
        "200": {$ref: "#/components/responses/PinRequest"}
        4XX: {$ref: "#/components/responses/PinFailure"}
        5XX: {$ref: "#/components/responses/PinFailure"}
    post:
      operationId: replacePinRequest
      summary: Replace a request with a new one
      description: The old content stays until the new is pinned, or the new request is removed.
      security: [token: []]
      requestBody: {$ref: "#/components/requestBodies/Pin"}
      responses:
        "202": {$ref: "#/components/responses/PinRequest"}
        4XX: {$ref: "#/components/responses/PinFailure"}
        5XX: {$ref: "#/components/responses/PinFailure"}
    delete:
      operationId: removePinRequest
      summary: Remove a request and its pin, and end its fetch
      security: [token: []]
      responses:
        "202": {description: Removed.}
        4XX: {$ref: "#/components/responses/PinFailure"}
        5XX: {$ref: "#/components/responses/PinFailure"}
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
  requestBodies:
    Pin:
      required: true
      description: At most 64 KiB.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Pin"}
  responses:
    PinRequest:
      description: The request.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/PinRequest"}
    PinFailure:
      description: >-
        400 bad input, 401 no token or a wrong one, 403 a read-only gateway, 404 no such request,
        409 too many requests are kept, 413 too large a body, 507 no space for the request.
      content:
        application/json:
          schema:
            type: object
            required: [error]
            properties:
              error:
                type: object
                required: [reason, details]
                properties:
                  reason: {type: string, description: A word for programs., examples: [NOT_FOUND]}
                  details: {type: string, description: The cause and the next step.}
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
    Pin:
      type: object
      required: [cid]
      properties:
        cid: {type: string, examples: [bafkqabtimvwgy3yk]}
        name: {type: string, maxLength: 255}
        origins:
          description: Multiaddrs of peers that have the content, each with /p2p/ID. 20 are kept.
          type: array
          items: {type: string}
        meta: {type: object, additionalProperties: {type: string}, maxProperties: 1000}
    PinRequestStatus:
      enum: [queued, pinning, pinned, failed]
    PinRequest:
      type: object
      required: [requestid, status, created, pin, delegates, info]
      properties:
        requestid: {type: string}
        status: {$ref: "#/components/schemas/PinRequestStatus"}
        created: {type: string, format: date-time, description: No two requests share it.}
        pin: {$ref: "#/components/schemas/Pin"}
        delegates:
          description: The node's own multiaddrs, for the client to dial.
          type: array
          items: {type: string}
          minItems: 1
          maxItems: 20
        info:
          type: object
          properties:
            status_details: {type: string, description: "The progress, or the cause of a failure."}
            dag_size: {type: string, description: In bytes.}
            replaces: {type: string, description: The CID of replaced content that is still kept.}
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
