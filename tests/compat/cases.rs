//! Runs the case list of tair-opensource/resp-compatibility, which is not in this repository.

use kiloslot_testkit::{Client, Value, words};
use serde_json::Value as Json;

use crate::target::{Start, on_both};

on_both!(
    #[ignore = "needs the case list of `make cases`"]
    the_public_cases_pass
);

/// So many of the list's cases apply to one Redis 7.0.
const LEAST_CASES: usize = 350;

fn the_public_cases_pass(start: Start) {
    let path = std::env::var_os("KILOSLOT_CASES").expect("set KILOSLOT_CASES to a cts.json");
    let mut cases: Vec<Json> = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    cases.retain(applies_to_one_redis_7);
    assert!(cases.len() >= LEAST_CASES, "the list has only {} cases that apply", cases.len());
    let target = start(&[]);
    let failures = Vec::from_iter(cases.iter().filter_map(|case| run(case, &mut target.client()).err()));
    println!("{} of {} cases pass", cases.len() - failures.len(), cases.len());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn applies_to_one_redis_7(case: &Json) -> bool {
    let since = Vec::from_iter(case["since"].as_str().unwrap().split('.').map(|part| part.parse::<u32>().unwrap()));
    since <= vec![7, 0, 0] && case["skipped"].is_null() && case["tags"] != "cluster"
}

fn run(case: &Json, client: &mut Client) -> Result<(), String> {
    client.expect(&[("FLUSHALL", "OK")]);
    let [lines, results] = ["command", "result"].map(|field| case[field].as_array().unwrap());
    assert!(!lines.is_empty() && lines.len() <= results.len(), "{} lacks a result", case["name"]);
    for (line, expected) in lines.iter().zip(results) {
        let line = line.as_str().unwrap();
        let reply = client.call_args(&split(line, case["command_binary"] == true));
        let (mut got, mut expected) = (as_json(&reply), expected.clone());
        if case["sort_result"] == true {
            [&mut got, &mut expected].into_iter().for_each(sort);
        }
        if !matches(&got, &expected, case["float_result"] == true) {
            return Err(format!("{}: {line}\n       got: {got}\n  expected: {expected}", case["name"]));
        }
    }
    Ok(())
}

/// Only double quotes group words, and backslashes are escapes only in a binary case.
fn split(line: &str, is_binary: bool) -> Vec<Vec<u8>> {
    let parts = line.split('"').enumerate();
    let plain = parts.flat_map(|(index, part)| match index % 2 {
        0 => part.split(' ').filter(|word| !word.is_empty()).collect(),
        _ => vec![part],
    });
    plain.map(|word| if is_binary { words(&format!("\"{word}\"")).concat() } else { word.into() }).collect()
}

fn as_json(reply: &Value) -> Json {
    match reply {
        Value::Null | Value::NullArray => Json::Null,
        Value::Integer(number) => (*number).into(),
        Value::Array(items) => items.iter().map(as_json).collect(),
        Value::Error(_) => reply.to_string().into(),
        _ => reply.text().into(),
    }
}

fn sort(value: &mut Json) {
    if let Json::Array(items) = value {
        items.iter_mut().for_each(sort);
        items.sort_by_key(Json::to_string);
    }
}

fn matches(got: &Json, expected: &Json, is_approximate: bool) -> bool {
    let number = |value: &Json| value.as_str()?.parse::<f64>().ok().filter(|_| is_approximate);
    match (got, expected, number(got), number(expected)) {
        (Json::Array(got), Json::Array(expected), ..) => {
            got.len() == expected.len()
                && got.iter().zip(expected).all(|(one, other)| matches(one, other, is_approximate))
        }
        (.., Some(got), Some(expected)) => (got - expected).abs() <= 0.01,
        _ => got == expected,
    }
}
