openapi: 3.1.0
info:
  title: rdsys https
  version: "0"
  description: The web pages that give bridge lines and a QR code.
paths:
  /:
    get:
      summary: What bridges are, and how to use them
      parameters:
        - &lang
          name: lang
          in: query
          description: A language tag, such as fa. Without it, Accept-Language decides.
          schema: {type: string}
      responses:
        "200":
          description: The page.
          content: &page
            text/html:
              schema: {type: string}
  /options:
    get:
      summary: A form to choose the transport and the kind of address
      parameters: [*lang]
      responses:
        "200":
          description: The page.
          content: *page
  /bridges:
    get:
      summary: The bridges for the requester's network
      parameters:
        - name: transport
          in: query
          description: One of the configured resources. The default is obfs4, or else the first.
          schema: {type: string}
        - name: ipv6
          in: query
          description: With yes, only bridges with an IPv6 address.
          schema: {enum: ["yes", "true", "on", "1", "no", "false", "off", "0", ""]}
        - *lang
      responses:
        "200":
          description: The lines and their QR code, or a page that says that there are none.
          content: *page
        "400":
          description: A page that names the bad parameter.
          content: *page
