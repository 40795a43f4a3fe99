//! The compile errors that users see.

#[test]
fn a_bad_declaration_is_an_error_at_its_token() {
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}
