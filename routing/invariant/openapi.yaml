openapi: 3.1.0
info:
  title: Invariant broker
  description: Maps server ids to URLs. A final slash is optional on every path. Errors are one line of text.
  version: "0"
paths:
  /id/:
    get:
      summary: The broker's id, which is its Ed25519 public key
      responses:
        "200":
          description: The bare id, with no newline.
          content:
            text/plain:
              schema: {$ref: "#/components/schemas/Id"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /broker/location/{id}/:
    get:
      summary: Where a server is, and a token for it
      parameters:
        - {name: id, in: path, required: true, schema: {$ref: "#/components/schemas/Id"}}
      responses:
        "200":
          description: The location. As text, it is the lines ID, URL, TTL and TOKEN.
          content:
            application/json:
              schema:
                type: object
                required: [id, url, urls, ttl, token]
                properties:
                  id: {$ref: "#/components/schemas/Id"}
                  url: {$ref: "#/components/schemas/Url"}
                  urls: {type: array, minItems: 1, items: {$ref: "#/components/schemas/Url"}}
                  ttl:
                    description: Milliseconds left; 0 for no limit, and 1 once it has run out.
                    type: integer
                    minimum: 0
                  token: {type: string, pattern: "^[0-9a-f]{160}$"}
            text/plain:
              schema: {type: string}
        "400": {description: The id is malformed.}
        "404": {description: No server with this id is registered.}
        "406": {$ref: "#/components/responses/NotAcceptable"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /broker/servers/{kind}/:
    get:
      summary: The ids of the servers of one kind
      parameters:
        - $ref: "#/components/parameters/Kind"
      responses:
        "200": {$ref: "#/components/responses/Ids"}
        "400": {description: The kind is malformed.}
        "406": {$ref: "#/components/responses/NotAcceptable"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /broker/registered/{kind}/:
    get:
      summary: The same list, where the Invariant project's TypeScript client looks for it
      parameters:
        - $ref: "#/components/parameters/Kind"
      responses:
        "200": {$ref: "#/components/responses/Ids"}
        "400": {description: The kind is malformed.}
        "406": {$ref: "#/components/responses/NotAcceptable"}
        "503": {$ref: "#/components/responses/Unavailable"}
  /broker/register/:
    post:
      summary: Register a server at the URLs whose /id/ answers with its id
      security: [{}, {registerToken: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [id]
              anyOf: [{required: [url]}, {required: [urls]}]
              properties:
                id: {$ref: "#/components/schemas/Id"}
                url: {$ref: "#/components/schemas/Url"}
                urls: {type: array, maxItems: 16, items: {$ref: "#/components/schemas/Url"}}
                kind: {$ref: "#/components/schemas/Kind"}
                ttl:
                  description: Milliseconds; 0 for no limit.
                  type: integer
                  minimum: 0
                  maximum: 315360000000
      responses:
        "200":
          description: The broker's id, and what the server needs to verify its tokens.
          content:
            application/json:
              schema:
                type: object
                required: [id, salt, minnonce]
                properties:
                  id: {$ref: "#/components/schemas/Id"}
                  salt: {type: string, pattern: "^[0-9a-f]{32}$"}
                  minnonce: {type: integer}
        "400": {description: The body is malformed.}
        "401": {description: "The broker has a registration token, and the request lacks it."}
        "403": {description: Every URL is at an address that the broker may not reach for this sender.}
        "409": {description: The id still answers at its old URL.}
        "413": {description: The body is over 40 KiB.}
        "422": {description: No URL answered with the id.}
        "429": {description: Too many of this address's registrations are in progress.}
        "503": {$ref: "#/components/responses/Unavailable"}
components:
  securitySchemes:
    registerToken: {type: http, scheme: bearer}
  schemas:
    Id: {type: string, pattern: "^[0-9a-fA-F]{64}$"}
    Url: {type: string, format: uri, maxLength: 2000}
    Kind: {type: string, maxLength: 128, pattern: "^[^/]*$"}
  parameters:
    Kind: {name: kind, in: path, required: true, schema: {$ref: "#/components/schemas/Kind"}}
  responses:
    Ids:
      description: The ids in order. As text, newlines separate them.
      content:
        application/json:
          schema: {type: array, items: {$ref: "#/components/schemas/Id"}}
        text/plain:
          schema: {type: string}
    NotAcceptable: {description: Accept takes neither application/json nor text/plain.}
    Unavailable: {description: "The database is away or full, or the broker is at a limit."}
