//! The law: a save means in the user's file what the same edit would have meant there.

use fastrand::Rng;

use super::*;
use crate::profile::view::{FrontSource, Known, Renderer};

const SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";

fn known() -> Known {
    Known {
        program: "/bin/credkeep".into(),
        on_failure: Some(". /s/on-failure.sh".into()),
        ..Known::default()
    }
}

fn front(name: &str, settings_of: &str) -> Front {
    Front {
        name: name.into(),
        alias: None,
        settings_of: Some(settings_of.into()),
        source: FrontSource::Process,
        grant: "0".into(),
        hides_credentials: false,
        is_alone: false,
        is_short: false,
    }
}

fn view(real: &[u8], front: &Front) -> String {
    Renderer::new(real, b"", &known()).render(front)
}

fn carried(generated: &str, saved: &str, real: &[u8], front: &Front) -> Result<String, Doubt> {
    let save = Save {
        generated: generated.as_bytes(),
        saved: saved.as_bytes(),
        front,
        salt: &known().salt,
    };
    carry_over(&save, real, Vec::new).map(|bytes| String::from_utf8(bytes).unwrap())
}

fn generated_file(dice: &mut Rng) -> String {
    let sources = [
        "role_arn = arn:aws:iam::111111111111:role/Admin\nsource_profile = p0\n".to_owned(),
        "role_arn=arn:aws:iam::1:role/Admin\nsource_profile=p0\nexternal_id=hush-1\nmfa_serial=m\n"
            .into(),
        format!("aws_access_key_id = AKIAhush\n# old\naws_secret_access_key = {SECRET} ; mine\n"),
        "sso_session = corp\nsso_account_id = 111111111111\nsso_role_name = Admin\n".into(),
        "credential_process = tool --profile p1 --key hush-2\n".into(),
        "credential_process = tool\n    --key hush-3 --profile p2\n".into(),
        String::new(),
    ];
    let others = [
        "region = eu-west-1\n".to_owned(),
        "s3 =\n  addressing_style = path\n  api_key = hush-4\n".into(),
        "# a remark\n".into(),
        format!("# aws_secret_access_key = {SECRET}\n"),
        format!(";{SECRET}\n"),
        "tool_password: hush-5\n".into(),
        "# old: aws_secret_access_key = hush-6\n; was {\"api-key\": \"hush-7\"}\n".into(),
        format!("output = json # password = hush-8\ncli_pager = less ; {SECRET} pin: 1\n"),
    ];
    let mut text = String::from(["", "# mine\n\n", "\n"][dice.usize(..3)]);
    for header in
        ["default", "profile p0", "profile p1", "sso-session corp", "profile p2", "profile p3"]
    {
        let mut parts: Vec<_> = others.iter().filter(|_| dice.u8(..3) == 0).collect();
        parts.push(&sources[dice.usize(..sources.len())]);
        dice.shuffle(&mut parts);
        let body: String = parts.into_iter().map(String::as_str).collect();
        let (start, stop) =
            if header == "profile p2" { ("# START\n", "# STOP\n") } else { ("", "") };
        text += &format!("{start}[{header}]\n{body}{stop}{}", ["", "\n"][dice.usize(..2)]);
    }
    text
}

/// The lines of a section, from its header to the next.
fn section(lines: &[String], name: &str) -> Option<std::ops::Range<usize>> {
    let start = lines.iter().position(|line| *line == format!("[profile {name}]"))?;
    let length = lines[start + 1..].iter().position(|line| line.starts_with('['));
    Some(start..length.map_or(lines.len(), |length| start + 1 + length))
}

/// What tools do. None of these knows of credkeep.
fn edited(text: &str, mut dice: Rng) -> String {
    let mut lines: Vec<String> = text.lines().map(Into::into).collect();
    let name = format!("p{}", dice.u8(..4));
    let Some(own) = section(&lines, &name) else { return text.into() };
    let set = |lines: &mut Vec<String>, key: &str, value: &str| {
        let has_key = |line: &String| line::split_pair(line).is_some_and(|it| it.0 == key);
        match lines[own.clone()].iter().position(has_key) {
            Some(at) => lines[own.start + at] = format!("{key} = {value}"),
            None => lines.insert(own.start + 1, format!("{key} = {value}")),
        }
    };
    match dice.u8(..12) {
        0 => lines[own.start] = "[profile renamed]".into(),
        1 => return text.replace("role/Admin", "role/Viewer"),
        2 => return text.replace(&name, "everywhere"),
        3 => drop(lines.drain(own)),
        4 => {
            let copy = lines[own.start + 1..own.end].to_vec();
            lines.push("[profile copy]".into());
            lines.extend(copy);
        }
        5 => drop(
            lines.splice(own, [format!("[profile {name}]"), "credential_process = other".into()]),
        ),
        6 => set(&mut lines, "region", "us-west-2"),
        7 => set(&mut lines, ["role_arn", "sso_role_name", "external_id"][dice.usize(..3)], "new"),
        8 => lines[own].iter_mut().for_each(|line| line.insert_str(0, "# ")),
        9 => lines.extend(["# added".into(), "[profile new]".into(), "a_token = b".into()]),
        10 => lines.retain(|line| !line.starts_with(['#', ';'])),
        _ => {
            let find = |mark| lines.iter().position(|line| line == mark);
            if let Some((start, stop)) =
                find("# START").zip(find("# STOP")).filter(|it| it.0 < it.1)
            {
                lines
                    .splice(start + 1..stop, ["[profile made]".into(), "sso_role_name = x".into()]);
            }
        }
    }
    lines.iter().flat_map(|line| [line, "\n"]).collect()
}

/// Each section's lines, in any order. A comment that follows a secret stays with it.
fn meaning(text: &str) -> Vec<Vec<String>> {
    let mut sections = vec![Vec::new()];
    for line in text.lines().filter(|line| !line.trim().is_empty()) {
        sections.extend(line.starts_with('[').then(Vec::new));
        sections.last_mut().unwrap().push(line.to_owned());
    }
    sections.iter_mut().for_each(|lines| lines.sort());
    sections
}

#[test]
fn a_save_means_what_it_would_have_meant_outside_or_is_not_applied() {
    let fronts = [front("p3", "p3"), front("base-under-credkeep", "p0"), front("default", "p1")];
    let (cases, mut applied) = (500, 0);
    for seed in 0..cases {
        let mut dice = Rng::with_seed(seed);
        let (real, front) = (generated_file(&mut dice), &fronts[dice.usize(..fronts.len())]);
        let generated = view(real.as_bytes(), front);
        assert!(!generated.contains("hush") && !generated.contains(SECRET), "{generated}");
        assert_eq!(carried(&generated, &generated, real.as_bytes(), front).as_ref(), Ok(&real));

        let (outside, saved) = (edited(&real, dice.clone()), edited(&generated, dice));
        let Ok(inside) = carried(&generated, &saved, real.as_bytes(), front) else { continue };
        assert_eq!(
            meaning(&inside),
            meaning(&outside),
            "seed {seed}:\n{real}\n---\n{saved}\n---\n{inside}"
        );
        applied += 1;
    }
    assert!(applied > cases * 9 / 10, "only {applied} saves were applied");
}

const REAL: &str = "# mine\r\n[profile a]\r\nrole_arn = r\r\nsource_profile = b\r\n\
    output=text\r\n\r\n[profile b]\r\naws_secret_access_key = s\r\nregion = one";

fn saving(real_by_then: &str, edit: impl Fn(&str) -> String) -> Result<String, Doubt> {
    let front = front("b-under-credkeep", "b");
    let generated = view(REAL.as_bytes(), &front);
    carried(&generated, &edit(&generated), real_by_then.as_bytes(), &front)
}

#[test]
fn only_the_changed_lines_change() {
    let changed = saving(REAL, |text| text.replace("output=text", "output = json"));
    assert_eq!(changed.unwrap(), REAL.replace("output=text", "output = json"));
}

#[test]
fn the_made_up_profile_saves_into_the_real_one() {
    let saved = saving(REAL, |text| text.replacen("]\n", "]\nx = 1\n", 1));
    assert_eq!(saved.unwrap(), format!("{REAL}\r\nx = 1\r\n"));
}

#[test]
fn a_change_to_both_files_is_merged_unless_it_is_to_one_setting() {
    let to_json = |text: &str| text.replace("output=text", "output=json");
    for (old, new) in [("key = s", "key = rotated"), ("source_profile = b", "source_profile = c")] {
        assert_eq!(saving(&REAL.replace(old, new), to_json), Ok(to_json(&REAL.replace(old, new))));
    }
    let both = saving(&REAL.replace("=text", "=yaml"), to_json);
    assert_eq!(both, Err("one setting was changed in both files"));
}

#[test]
fn a_save_that_is_there_already_changes_nothing() {
    let append = |text: &str| format!("{}\n[profile c]\n", text.trim_end());
    let once = saving(REAL, append).unwrap();
    assert_eq!(saving(&once, append), Ok(once));
}

#[test]
fn a_file_that_is_cut_short_deletes_nothing() {
    for end in ["[profile b-", "output=te", "credkeep_was_source"] {
        assert_eq!(
            saving(REAL, |text| text[..text.find(end).unwrap()].into()),
            Err("it was cut short")
        );
    }
}

#[test]
fn a_second_kind_of_source_is_left_in_doubt() {
    let sso = saving(REAL, |text| text.replace("output=text", "sso_role_name = x"));
    assert!(sso.unwrap_err().contains("another kind of source"));
}

#[test]
fn a_secret_that_was_removed_comes_back_from_an_earlier_version() {
    let (front, rest) = (front("a", "a"), REAL.split_once("[profile b]").unwrap().0);
    let (whole, generated) = (view(REAL.as_bytes(), &front), view(rest.as_bytes(), &front));
    let save = Save {
        generated: generated.as_bytes(),
        saved: whole.as_bytes(),
        front: &front,
        salt: &known().salt,
    };
    let back = carry_over(&save, rest.as_bytes(), || vec![REAL.into()]);
    assert_eq!(back, Ok(format!("{REAL}\r\n").into()));
    assert!(carry_over(&save, rest.as_bytes(), Vec::new).unwrap_err().contains("secret"));
}

#[test]
fn a_summary_takes_settings_and_nothing_else() {
    let (real, front) = (format!("{REAL}\r\nregion = two\r\n"), front("a", "a"));
    let generated = view(real.as_bytes(), &front);
    let save =
        |old, new| carried(&generated, &generated.replace(old, new), real.as_bytes(), &front);
    assert_eq!(save("=text", "=json"), Ok(real.replace("=text", "=json")));
    assert!(save("[profile b]", "[profile c]").is_err() && save("output", "# output").is_err());
}

#[test]
fn a_secret_in_a_comment_does_not_hide_the_setting_before_it() {
    let real = b"[profile a] # token: hush\nregion = x # password = hush\npin = hush # hush\n";
    let generated = view(real, &front("a-under-credkeep", "a"));
    assert!(!generated.contains("hush") && generated.contains("\n[profile a] #"), "{generated}");
    assert_eq!(generated.matches("\nregion = x #").count(), 2, "{generated}");
}

#[test]
fn nothing_that_credkeep_added_reaches_the_users_file() {
    for (old, new) in [
        ("[profile a]\n", ""),
        ("process = /bin/credkeep process --for", "x = /bin/credkeep process --for"),
        ("by credkeep", "by credkeep, once"),
        ("output=text", "parent = b-under-credkeep"),
    ] {
        let saved = saving(REAL, |text| text.replace(old, new));
        assert!(saved.is_err(), "{old}: {saved:?}");
    }
}

#[test]
fn a_pattern_that_matches_a_copy_too_adds_no_key_twice() {
    let more = |line: &str| if line.contains("role_arn") { "duration_seconds = 900\n" } else { "" };
    let saved = saving(REAL, |text| text.lines().flat_map(|it| [it, "\n", more(it)]).collect());
    assert!(saved.unwrap_err().contains("repeats a key"));
}

#[test]
fn a_section_is_removed_only_if_it_is_gone() {
    let removed = |after: &str| removed_sections(REAL.as_bytes(), after.as_bytes());
    assert_eq!(removed("[profile c]\n"), ["[profile a]", "[profile b]"]);
    for (old, new) in [("# mine", ""), ("output=text", ""), ("[profile a]", "[profile c]")] {
        assert!(removed(&REAL.replace(old, new)).is_empty(), "{old}");
    }
}

#[test]
fn the_options_of_a_role_are_found_by_their_keys() {
    let options =
        "mfa_serial = m\nexternal_id = e\nrole_session_name = n\nduration_seconds = 900\n";
    let rest = "[profile a]\nrole_arn = r\nsource_profile = b\n";
    let (real, front) = (format!("{rest}{options}"), front("b", "b"));
    let generated = view(real.as_bytes(), &front);
    let is_kept = |line: &&str| !options.lines().any(|it| line.starts_with(&it[..10]));
    let saved: String = generated.split_inclusive('\n').filter(is_kept).collect();
    assert_eq!(carried(&generated, &saved, real.as_bytes(), &front).unwrap(), rest);
}

#[test]
fn keys_move_from_the_made_up_name_once_the_pair_is_whole() {
    let file = |id, secret, rest| {
        format!("[b]\n# mine\naws_access_key_id = {id}\naws_secret_access_key = {secret}\n{rest}")
    };
    let moved = |rest| move_keys(file("A", "a", rest).as_bytes(), "made", "b");
    assert_eq!(moved("[made]\naws_access_key_id = B\n"), None);
    let pair = moved("[made]\naws_secret_access_key = b\naws_access_key_id = B\n[c]\n");
    assert_eq!(pair, Some(file("B", "b", "[c]\n").into()));
    let token = moved("[made]\naws_session_token = t\n");
    assert_eq!(token, Some(file("A", "a", "aws_session_token = t\n").into()));
}

#[test]
fn lines_that_lose_their_header_do_not_join_the_ids_profile() {
    let (real, front) = (b"[default]\nregion = x\n[profile b]\n", front("b-under-credkeep", "b"));
    let generated = view(real, &front);
    let saved = carried(&generated, &generated.replace("[default]\n", ""), real, &front);
    assert!(saved.unwrap_err().contains("joined"));
}
