//! `fairyfuse cache`.

use std::fs;

use serde_json::json;

use crate::support::{Sandbox, TINY};

#[test]
fn cached_models_are_listed_and_removed_one_by_one() {
    let sandbox = Sandbox::new();
    let list = || sandbox.run(&["cache", "list", "--json"]).json();
    assert_eq!(list(), json!([]));
    sandbox.copy(TINY, TINY);
    for stages in ["2", "3"] {
        sandbox.run(&["generate", "-m", TINY, "a", "-n", "1", "--stages", stages]).ok();
    }
    let models = list();
    let names = [0, 1].map(|at| models[at]["name"].as_str().unwrap());
    for model in models.as_array().unwrap() {
        assert_eq!(model["bytes"], fs::metadata(model["path"].as_str().unwrap()).unwrap().len());
        assert_eq!(model["source"], TINY);
    }
    assert!(sandbox.run(&["cache", "list"]).ok().stdout.contains("phasequant, 3 stages"));

    sandbox.run(&["cache", "remove", TINY]).fails(2, &names);
    sandbox.run(&["cache", "remove", names[0], "other"]).fails(2, &["other", "cache list"]);
    assert_eq!(list(), models);
    sandbox.run(&["cache", "remove", names[0]]).ok();
    assert_eq!(list(), json!([models[1]]));
    sandbox.run(&["cache", "remove", TINY]).ok();
    assert_eq!(list(), json!([]));
    assert!(sandbox.path(TINY).join("model.safetensors").exists());
}

#[test]
fn a_damaged_file_can_be_removed_and_one_outside_the_cache_cannot() {
    let sandbox = Sandbox::with_model();
    sandbox.run(&["cache", "list"]).ok();
    let damaged = sandbox.write("home/.cache/fairyfuse/damaged.fairy", "no model");
    assert!(sandbox.run(&["cache", "list"]).ok().stdout.contains("cannot be opened"));
    for outside in ["model.fairy", "../../../model"] {
        sandbox.run(&["cache", "remove", outside]).fails(2, &[outside]);
    }
    sandbox.run(&["cache", "remove", "damaged"]).ok();
    assert!(!damaged.exists() && sandbox.path("model.fairy").exists());
}
