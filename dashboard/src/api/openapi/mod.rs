//! `GET /openapi.json`: the API's description. Its schemas come from the types that the handlers use.

mod operations;

use axum::Json;
use axum::routing::get;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::{ErrorBody, Routes};

const FAILURES: &str = "400 or 422: a malformed request. 401: no password, or a wrong one. 403: a read-only password, \
    or a foreign Host or Origin. 404: no such group, server, move, user, client or setting. 409: the cluster's state rules it out. 413: a body \
    over 2 MiB. 503: the coordinator or a server does not answer.";

pub(super) fn routes() -> Routes {
    Routes::new().route("/openapi.json", get(async || Json(document())))
}

pub fn document() -> Value {
    let generator = |settings: SchemaSettings| {
        settings.with(|settings| settings.definitions_path = "/components/schemas".into()).into_generator()
    };
    let mut api = Description {
        paths: Map::new(),
        taken: generator(SchemaSettings::draft2020_12().for_deserialize()),
        given: generator(SchemaSettings::draft2020_12().for_serialize()),
    };
    operations::describe(&mut api);
    let failure = json!({"description": FAILURES, "content": content::<ErrorBody>(&mut api.given)});
    let mut schemas = api.taken.take_definitions(true);
    schemas.extend(api.given.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Kiloslot", "version": env!("CARGO_PKG_VERSION")},
        "servers": [{"url": "/api/v1"}],
        "security": [{}, {"password": []}],
        "paths": api.paths,
        "components": {
            "schemas": schemas,
            "responses": {"Failure": failure},
            "securitySchemes": {"password": {"type": "http", "scheme": "bearer"}},
        },
    })
}

struct Description {
    paths: Map<String, Value>,
    /// Two, as a field with a default may be left out of a request but is always in an answer.
    taken: SchemaGenerator,
    given: SchemaGenerator,
}

struct Operation<'a> {
    fields: &'a mut Value,
    taken: &'a mut SchemaGenerator,
    given: &'a mut SchemaGenerator,
}

impl Description {
    /// `route` is a method and a path, such as `DELETE /moves/{id}`.
    fn add(&mut self, route: &str, summary: &str) -> Operation<'_> {
        let (method, path) = route.split_once(' ').unwrap_or_default();
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameter = |name| {
            let kind = if name == "id" { "integer" } else { "string" };
            json!({"name": name, "in": "path", "required": true, "schema": {"type": kind}})
        };
        let fields = &mut self.paths.entry(path).or_insert(json!({}))[method.to_lowercase()];
        *fields = json!({
            "summary": summary,
            "parameters": names.map(parameter).collect::<Value>(),
            "responses": {"default": {"$ref": "#/components/responses/Failure"}},
        });
        Operation { fields, taken: &mut self.taken, given: &mut self.given }
    }
}

impl Operation<'_> {
    fn query<T: JsonSchema>(self) -> Self {
        let schema = T::json_schema(self.taken).to_value();
        let is_required = |name: &str| schema["required"].as_array().is_some_and(|names| names.contains(&name.into()));
        let parameter = |(name, field): (&String, &Value)| json!({"name": name, "in": "query", "required": is_required(name), "schema": field});
        if let (Some(parameters), Some(fields)) =
            (self.fields["parameters"].as_array_mut(), schema["properties"].as_object())
        {
            parameters.extend(fields.iter().map(parameter));
        }
        self
    }

    fn takes<T: JsonSchema>(self) -> Self {
        self.fields["requestBody"] = json!({"required": true, "content": content::<T>(self.taken)});
        self
    }

    fn gives<T: JsonSchema>(self) -> Self {
        self.answers::<T>("200", "Done")
    }

    fn answers<T: JsonSchema>(self, status: &str, description: &str) -> Self {
        self.fields["responses"][status] = json!({"description": description, "content": content::<T>(self.given)});
        self
    }

    fn gives_nothing(self) {
        self.fields["responses"]["204"] = json!({"description": "Done"});
    }
}

fn content<T: JsonSchema>(generator: &mut SchemaGenerator) -> Value {
    json!({"application/json": {"schema": generator.subschema_for::<T>()}})
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    /// The methods of each path, and the answers' shapes, are held against a running dashboard in `tests/dashboard`.
    #[test]
    fn the_paths_described_are_those_routed() {
        // A router cannot be asked for its paths, but it prints them.
        let printed = format!("{:?}", crate::api::routes());
        let routed: BTreeSet<&str> =
            printed.split('"').filter(|text| text.starts_with('/') && text.len() > 1 && !text.contains('*')).collect();
        let document = super::document();
        let described: BTreeSet<&str> = document["paths"].as_object().unwrap().keys().map(String::as_str).collect();
        assert_eq!(described, routed, "add the route to openapi/operations.rs");
    }
}
