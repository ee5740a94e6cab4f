//! The OpenAPI description against a running dashboard.

use std::collections::BTreeSet;

use kiloslot_testkit::{Cluster, http};
use serde_json::Value;

use crate::get;

fn names(object: &Value) -> BTreeSet<String> {
    object.as_object().into_iter().flat_map(|fields| fields.keys().cloned()).collect()
}

#[test]
fn each_path_has_the_methods_and_answers_described() {
    let cluster = Cluster::start();
    let addr = cluster.dashboards[0].addr();
    let document = get(addr, "/api/v1/openapi.json").json();
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.len() > 15);
    let mut answers = 0;
    for (path, operations) in paths {
        let url = format!("/api/v1{}?name=a", path.replace("{id}", "1").replace("{server}", "1"));
        let refusal = http(addr, &format!("OPTIONS {url}"), &[], "").unwrap();
        let allowed = refusal.head.lines().find_map(|line| line.strip_prefix("allow: ")).unwrap_or_default();
        let allowed = allowed.split(',').map(str::to_lowercase).filter(|method| method != "head").collect();
        assert_eq!((refusal.status, names(operations)), (405, allowed), "{path}");

        let schema = &operations["get"]["responses"]["200"]["content"]["application/json"]["schema"];
        if let Some(reference) = schema["$ref"].as_str() {
            let (answer, schema) = (get(addr, &url).json(), document.pointer(&reference[1..]).unwrap());
            let required: BTreeSet<String> = serde_json::from_value(schema["required"].clone()).unwrap();
            let fields = names(&answer);
            answers += 1;
            assert!(
                fields.is_superset(&required) && fields.is_subset(&names(&schema["properties"])),
                "{path}: {answer}"
            );
        }
    }
    assert!(answers > 3, "only {answers} answers were compared with their schema");
    let text = document.to_string();
    for reference in text.split("\"$ref\":\"#").skip(1).filter_map(|rest| rest.split('"').next()) {
        assert!(document.pointer(reference).is_some(), "{reference} is not described");
    }
}

/// The page's types, and programs that were generated from the description, go by these names.
#[test]
fn the_level_of_health_and_that_of_the_cluster_keep_their_own_schemas() {
    let cluster = Cluster::start();
    let schemas = &get(cluster.dashboards[0].addr(), "/api/v1/openapi.json").json()["components"]["schemas"];
    assert!(schemas["Level"].to_string().contains("critical"), "{}", schemas["Level"]);
    assert_eq!(schemas["ClusterLevel"]["type"], "integer");
}
