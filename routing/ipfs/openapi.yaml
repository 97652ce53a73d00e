openapi: 3.1.0
info:
  title: Waypost delegated routing
  description: >-
    The IPFS Delegated Routing HTTP API, for clients of the 2022 draft and of its successor.
    An unknown path is 400. A known path with another method, and /routing/v1/dht/…, are 501.
paths:
  /routing/v1/providers/{cid}:
    parameters:
      - {name: cid, in: path, required: true, schema: {type: string}, description: A CID in any base.}
    get: &providers
      summary: Who has this content
      parameters:
        - $ref: "#/components/parameters/transfer"
        - $ref: "#/components/parameters/transport"
        - $ref: "#/components/parameters/filter-protocols"
        - $ref: "#/components/parameters/filter-addrs"
        - {name: pageLimit, in: query, schema: {type: integer, minimum: 1, default: 100}, description: At most 1000 are sent.}
        - {name: pageToken, in: query, schema: {type: string}, description: The previous page's NextPageToken.}
      responses:
        "200": &provider-page
          description: A page of records, or a stream of them all.
          content:
            application/json:
              schema:
                type: object
                required: [Providers]
                properties:
                  Providers: {type: array, items: {$ref: "#/components/schemas/Record"}}
                  NextPageToken: {type: string, pattern: "^[a-zA-Z0-9_.~-]+$"}
            application/x-ndjson: {schema: {$ref: "#/components/schemas/Record"}}
        "404": {<<: *provider-page, description: No record matches.}
        "422": {$ref: "#/components/responses/Malformed"}
        "429": {$ref: "#/components/responses/TooMany"}
        "503": {$ref: "#/components/responses/Unavailable"}
    options: &preflight
      summary: CORS preflight
      responses:
        "204": {description: Any origin may read and write.}
  /routing/v1/providers/m{base64}:
    parameters:
      - {name: base64, in: path, required: true, schema: {type: string}, description: The rest of a CID in base64. It may have slashes.}
    get: *providers
  /routing/v1/providers:
    put:
      summary: Announce content
      description: A final slash is optional. A request is stored whole or not at all.
      security: [{}, {writeToken: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [Providers]
              properties:
                Keys: {type: array, maxItems: 100, items: {type: string}, description: The CIDs of the unsigned records.}
                Providers: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/WriteRecord"}}
      responses:
        "200":
          description: One result for each record, in order.
          content:
            application/json:
              schema:
                type: object
                required: [ProvideResults]
                properties:
                  ProvideResults: {type: array, items: {$ref: "#/components/schemas/WriteResult"}}
        "403": {description: A signature is missing or wrong.}
        "413": {description: The body is over 1 MiB.}
        "422": {$ref: "#/components/responses/Malformed"}
        "429": {$ref: "#/components/responses/TooMany"}
        "503": {$ref: "#/components/responses/Unavailable"}
    options: *preflight
  /routing/v1/peers/{peer_id}:
    parameters:
      - {name: peer_id, in: path, required: true, schema: {type: string}, description: In base58 or as a libp2p-key CID.}
    get:
      summary: A peer's addresses
      parameters:
        - $ref: "#/components/parameters/transfer"
        - $ref: "#/components/parameters/transport"
        - $ref: "#/components/parameters/filter-protocols"
        - $ref: "#/components/parameters/filter-addrs"
      responses:
        "200": &peer-page
          description: The peer's record.
          content:
            application/json:
              schema:
                type: object
                required: [Peers]
                properties:
                  Peers: {type: array, maxItems: 1, items: {$ref: "#/components/schemas/Record"}}
            application/x-ndjson: {schema: {$ref: "#/components/schemas/Record"}}
        "404": {<<: *peer-page, description: No record matches.}
        "422": {$ref: "#/components/responses/Malformed"}
        "429": {$ref: "#/components/responses/TooMany"}
        "503": {$ref: "#/components/responses/Unavailable"}
    options: *preflight
  /routing/v1/ipns/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}, description: A peer id in either form.}
    get:
      summary: A name's IPNS record
      responses:
        "200":
          description: The valid record with the highest sequence.
          content: {application/vnd.ipfs.ipns-record: {}}
        "304": {description: If-None-Match has the record's Etag.}
        "404": {description: The name has no valid record.}
        "406": {description: Accept excludes IPNS records.}
        "422": {$ref: "#/components/responses/Malformed"}
        "429": {$ref: "#/components/responses/TooMany"}
        "503": {$ref: "#/components/responses/Unavailable"}
    put:
      summary: Publish an IPNS record
      requestBody:
        required: true
        content: {application/vnd.ipfs.ipns-record: {}}
      responses:
        "200": {description: The record is valid. It is kept unless a better one is there.}
        "400": {description: "The record is malformed, wrongly signed, expired or over 10 KiB."}
        "406": {description: Content-Type is not that of an IPNS record.}
        "413": {description: The body is over 16 KiB.}
        "422": {$ref: "#/components/responses/Malformed"}
        "429": {$ref: "#/components/responses/TooMany"}
        "503": {$ref: "#/components/responses/Unavailable"}
    options: *preflight
components:
  securitySchemes:
    writeToken: {type: http, scheme: bearer, description: The token in --write-token-file.}
  parameters:
    transfer: {name: transfer, in: query, schema: {type: string}, description: "Transfer protocols, such as bitswap."}
    transport: {name: transport, in: query, schema: {type: string}, description: "Multicodec codes, such as 460,478."}
    filter-protocols:
      {name: filter-protocols, in: query, schema: {type: string}, description: "Such as unknown,transport-bitswap."}
    filter-addrs: {name: filter-addrs, in: query, schema: {type: string}, description: "Such as tcp,!p2p-circuit."}
  responses:
    Malformed:
      description: Something is malformed or over a limit.
      content: {text/plain: {schema: {type: string}}}
    TooMany:
      description: The sender is over the rate limit.
      headers: {Retry-After: {schema: {type: integer}}}
    Unavailable:
      description: The store is at its cap, the disk is full, or the database is away.
      headers: {Retry-After: {schema: {type: integer}}}
  schemas:
    Record:
      type: object
      description: It also has any other fields that were written.
      properties:
        Schema: {type: string}
        Protocol: {type: string}
        Protocols: {type: [array, "null"], items: {type: string}}
        ID: {type: string}
        Addrs: {type: [array, "null"], maxItems: 100, items: {type: string}}
    WriteRecord:
      type: object
      properties:
        Protocol: {type: string, description: "bitswap and transport-bitswap are signed. Others need the token."}
        Schema: {type: string}
        Signature: {type: string, description: "In multibase, of the SHA-256 digest of the payload's bytes."}
        Payload:
          oneOf:
            - {type: string, contentMediaType: application/json, contentSchema: {$ref: "#/components/schemas/Payload"}}
            - $ref: "#/components/schemas/Payload"
    Payload:
      type: object
      required: [Keys, Timestamp, ID]
      properties:
        Keys: {type: [array, "null"], maxItems: 100, items: {type: string}}
        Timestamp: {type: integer, description: "Unix milliseconds, within 30 minutes of now."}
        AdvisoryTTL:
          type: [integer, "null"]
          minimum: 0
          description: Milliseconds or a deadline if the payload is a string, and nanoseconds if it is an object.
        ID: {type: string}
        Addrs: {type: [array, "null"], maxItems: 100, items: {type: string}}
    WriteResult:
      type: object
      properties:
        Schema: {type: string}
        Protocol: {type: string}
        AdvisoryTTL: {type: integer, description: "What was granted, in the form that was asked."}
        Error: {type: string, description: Why this record was not stored.}
