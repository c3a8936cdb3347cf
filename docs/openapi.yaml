openapi: 3.0.3
info:
  title: cachetier key API
  version: v1
  description: >-
    Served on a tier's api port, 8081. It holds the same keys as database 0 of the resp port.
    In keyspace Native it works on Redis's own strings, refuses tags, and stores no content type.
security:
  - token: []
paths:
  /v1/keys/{key}:
    parameters:
      - $ref: "#/components/parameters/key"
    get:
      summary: Read a key
      parameters:
        - name: lease
          in: query
          description: On a miss, one caller gets 404 with a Cache-Lease header, and the others wait for its value.
          schema: {type: boolean, default: false}
      responses:
        "200": {$ref: "#/components/responses/value"}
        "404":
          description: A miss.
          headers:
            Cache-Lease: {description: "The lease, if one was asked for. Any replica takes it.", schema: {type: string}}
            Cache-Lease-TTL: {description: Seconds until the lease runs out unless it is renewed., schema: {type: number}}
          content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
        default: {$ref: "#/components/responses/problem"}
    head:
      summary: Read a key's type, length and remaining lifetime
      responses:
        "200": {$ref: "#/components/responses/value"}
        default: {$ref: "#/components/responses/problem"}
    put:
      summary: Store a value with its content type
      parameters:
        - {name: tag, in: query, description: Up to 128., explode: true, schema: {type: array, items: {type: string, maxLength: 256}}}
        - {name: ttl, in: query, description: "A positive duration. The default is spec.ttl, or else no expiry.", schema: {type: string}, example: 30s}
        - {name: Cache-Lease, in: header, description: Stores only if this lease is still held., schema: {type: string}}
      requestBody: {content: {"*/*": {schema: {type: string, format: binary}}}}
      responses:
        "204": {description: Stored.}
        "409": {$ref: "#/components/responses/leaseLost"}
        default: {$ref: "#/components/responses/problem"}
    delete:
      summary: Invalidate a key, present or not
      responses:
        "204": {description: Invalidated.}
        default: {$ref: "#/components/responses/problem"}
  /v1/leases/{key}:
    parameters:
      - $ref: "#/components/parameters/key"
      - {name: Cache-Lease, in: header, required: true, schema: {type: string}}
    post:
      summary: Renew a lease
      responses:
        "204": {description: The lease has its whole lifetime again.}
        "409": {$ref: "#/components/responses/leaseLost"}
        default: {$ref: "#/components/responses/problem"}
    delete:
      summary: Release a lease with no value, for a waiter to take over
      responses:
        "204": {description: Released.}
        "409": {$ref: "#/components/responses/leaseLost"}
        default: {$ref: "#/components/responses/problem"}
  /v1/invalidate:
    post:
      summary: Invalidate keys, URLs, prefixes, tags or everything
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                keys: {type: array, items: {type: string}}
                urls:
                  type: array
                  description: >-
                    As clients ask the proxy port for them. With origin.hosts, an absolute URL is for its host,
                    under any scheme and port, and a bare path is for every host. Without it, the host is ignored.
                  items: {type: string}
                prefixes:
                  type: array
                  description: The starts of paths, on every host. One that ends inside a segment may remove more.
                  items: {type: string, example: /products/}
                tags: {type: array, items: {type: string}}
                all: {type: boolean}
      responses:
        "204": {description: Invalidated.}
        default: {$ref: "#/components/responses/problem"}
  /v1/explain:
    post:
      summary: Say whether a GET through the proxy port is cached, and if not, why
      description: If no page is stored, this asks the origin once. It stores nothing.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [url]
              properties:
                url: {type: string, description: "Absolute, or a path on the first of origin.hosts."}
                headers: {type: array, items: {type: string, example: "Cookie: theme=dark"}}
      responses:
        "200":
          description: The explanation. Its sentences are for people, and may change.
          content: {application/json: {schema: {$ref: "#/components/schemas/Explanation"}}}
        default: {$ref: "#/components/responses/problem"}
  /v1/insights:
    get:
      summary: Say what this pod has learnt of its traffic
      description: The counts are halved each hour, so they follow recent traffic. In a rush, hits are estimated.
      responses:
        "200":
          description: The insights of the one pod that answers.
          content: {application/json: {schema: {$ref: "#/components/schemas/Insights"}}}
        default: {$ref: "#/components/responses/problem"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: The password in the tier's binding Secret.}
  parameters:
    key: {name: key, in: path, required: true, description: "1 to 4,096 bytes of any value, percent-encoded.", schema: {type: string}}
  responses:
    value:
      description: A hit, with the content type that it was stored with.
      headers:
        Cache-TTL: {description: "Seconds of lifetime left, if it expires.", schema: {type: number}}
      content: {"*/*": {schema: {type: string, format: binary}}}
    leaseLost:
      description: The lease was revoked or ran out. Nothing is stored.
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
    problem:
      description: >-
        400 for bad input, 401 without a token, 403 for a change or a lease with a read-only one,
        404 and 405 for another route, 413 past a size limit,
        503 when Redis or the channel fails or a limit is reached, and 504 after too long a wait for a lease.
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
  schemas:
    Problem:
      type: object
      properties:
        title: {type: string}
        status: {type: integer}
        detail: {type: string}
    Explanation:
      type: object
      properties:
        url: {type: string, description: The URL without the parameters that the tier ignores.}
        cacheable: {type: boolean, description: Requests like this one are answered from the cache.}
        stored: {type: boolean, description: A fresh page is stored now.}
        status: {type: integer, description: "The response's, if there is one."}
        ttlSeconds: {type: number, description: How much longer the response is fresh.}
        reason: {type: string}
        advice: {type: string, description: What to change to have it cached.}
        notes: {type: array, items: {type: string}}
    Insights:
      type: object
      description: In keys and names, a byte that is not UTF-8 is spelt like \xff, and an ellipsis ends one that was cut.
      properties:
        maxSize: {type: integer, description: "That of the first level, in bytes, if it is memory."}
        reads: {type: integer, description: How many the sizes rest on.}
        sizes:
          type: array
          description: From a quarter of maxSize to eight times it, doubling. It is empty if there is a note.
          items:
            type: object
            properties:
              maxSize: {type: integer}
              hitRatio: {type: number, description: The share of the reads that the first level would have answered.}
              rough:
                type: boolean
                description: So few entries fit, for traffic so bursty, that a tier's hit ratio differs between runs.
        note: {type: string, description: "Why there are no sizes, such as too little traffic."}
        settled: {type: boolean, description: There have been five reads for each entry in memory.}
        hotKeys:
          type: array
          description: Up to 32 keys and URLs. A count starts when its key gets a place among 512.
          items: {type: object, properties: {key: {type: string}, reads: {type: integer}}}
        prefixes:
          type: array
          description: >-
            Up to 64. A prefix ends at the first colon or slash after a letter, or else before the first digit after one.
            Other keys have the empty prefix. Any level's hit counts, and writes include invalidations by key or URL.
          items:
            type: object
            properties: {prefix: {type: string}, hits: {type: integer}, misses: {type: integer}, writes: {type: integer}}
        splitters:
          type: array
          description: Up to 16 query parameters and cookies whose values make one page miss again.
          items:
            type: object
            properties:
              kind: {type: string, enum: [parameter, cookie]}
              name: {type: string}
              misses: {type: integer, description: Those with another value than an earlier miss of the page.}
              same: {type: integer, description: Those of them that got the same body.}
              changed: {type: integer, description: Those that got another.}
        missReasons:
          type: object
          description: The counts of the metric cachetier_misses_total, which are never halved.
          additionalProperties: {type: integer}
        families:
          type: array
          description: The families of keys, in keyspace Native.
          items:
            type: object
            properties:
              pattern: {type: string, description: "Its first key, with a star for each variable part."}
              database: {type: integer}
              held: {type: boolean}
              reason: {type: string, enum: [pays, listed, changes, readOnce, scripts]}
