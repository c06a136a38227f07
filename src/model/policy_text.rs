//! What an IAM policy document says of an action, as far as its text alone tells.

use serde_json::Value;
use wildmatch::WildMatch;

/// Whether any Allow statement can match `action`, for some resource and under some condition.
/// Text that is no JSON allows nothing.
pub fn can_allow(document: &str, action: &str) -> bool {
    any_statement(document, "Allow", |statement| covers(statement, action))
}

/// Whether a Deny statement matches `action` for every resource, and with no condition.
pub fn always_denies(document: &str, action: &str) -> bool {
    any_statement(document, "Deny", |statement| {
        covers(statement, action)
            && one_or_many(&statement["Resource"]).iter().any(|resource| resource == "*")
            && statement.get("Condition").is_none()
    })
}

fn any_statement(document: &str, effect: &str, test: impl Fn(&Value) -> bool) -> bool {
    let document: Value = serde_json::from_str(document).unwrap_or_default();
    one_or_many(&document["Statement"]).iter().any(|it| it["Effect"] == effect && test(it))
}

fn covers(statement: &Value, action: &str) -> bool {
    let lists = |patterns: &Value| {
        let mut patterns = one_or_many(patterns).iter().filter_map(Value::as_str);
        patterns.any(|pattern| WildMatch::new_case_insensitive(pattern).matches(action))
    };
    match statement.get("NotAction") {
        Some(patterns) => !lists(patterns),
        None => lists(&statement["Action"]),
    }
}

fn one_or_many(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(effect: &str, fields: &str) -> String {
        format!(r#"{{"Statement":[{{"Effect":"{effect}",{fields}}}]}}"#)
    }

    #[test]
    fn an_action_is_matched_as_iam_does() {
        for (fields, allows) in [
            (r#""Action":"*""#, true),
            (r#""Action":["s3:*","RDS-DB:Conn?ct"]"#, true),
            (r#""Action":"rds-db:*","Resource":"arn:x","Condition":{}"#, true),
            (r#""Action":["rds:*","rds-db:connects","rds-db:"]"#, false),
            (r#""Action":[]"#, false),
            (r#""NotAction":"iam:*""#, true),
            (r#""NotAction":["iam:*","rds*"]"#, false),
            (r#""Resource":"*""#, false),
        ] {
            assert_eq!(can_allow(&with("Allow", fields), "rds-db:connect"), allows, "{fields}");
            assert!(!can_allow(&with("Deny", fields), "rds-db:connect"));
        }
    }

    #[test]
    fn a_statement_may_stand_alone_and_other_text_allows_nothing() {
        assert!(can_allow(r#"{"Statement":{"Effect":"Allow","Action":"a:*"}}"#, "a:B"));
        for text in ["", "[]", "1", r#"{"Statement":[1,"a",null]}"#] {
            assert!(!can_allow(text, "a:B"));
        }
    }

    #[test]
    fn only_a_deny_with_no_way_round_it_counts() {
        for (fields, denies) in [
            (r#""Action":"a:*","Resource":"*""#, true),
            (r#""NotAction":"b:*","Resource":["arn:x","*"]"#, true),
            (r#""Action":"b:*","Resource":"*""#, false),
            (r#""Action":"a:*","Resource":"arn:x""#, false),
            (r#""Action":"a:*","NotResource":"arn:x""#, false),
            (r#""Action":"a:*","Resource":"*","Condition":{"Bool":{}}"#, false),
        ] {
            assert_eq!(always_denies(&with("Deny", fields), "a:B"), denies, "{fields}");
        }
    }
}
