const spec = await (await fetch("openapi.json")).json();
// Requests go to where this page came from, which behind a proxy may have a path prefix.
spec.servers = [{ url: new URL(".", location).href.replace(/\/$/, "") }];
// Left on, the validator would send this service's address to another host.
SwaggerUIBundle({ spec, dom_id: "#reference", deepLinking: true, validatorUrl: null });
