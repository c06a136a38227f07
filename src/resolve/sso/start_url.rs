//! A company's own start URL, which redirects to the portal. Where it lands tells the region.

use url::Url;

use crate::model::step::Portal;
use crate::model::{Problem, Result, region};
use crate::resolve::Resolver;
use crate::resolve::http::{self, Transport};

const SERVICE: &str = "the start URL";

/// The portal with its region, and the URL that AWS knows it by.
pub async fn follow(resolver: &Resolver, portal: &Portal) -> Result<(Portal, String)> {
    let as_written = Ok((portal.clone(), portal.start_url.clone()));
    let has_region = !portal.region.is_empty();
    if region::is_portal_url(&portal.start_url) || (has_region && portal.oidc.is_foreign()) {
        return as_written;
    }
    let landing = match landing(resolver, portal).await {
        Err(_) if has_region => return as_written,
        landing => landing?,
    };
    let region = region::of_portal(landing.as_str())
        .or(has_region.then(|| portal.region.clone()))
        .ok_or_else(|| {
            Problem::invalid(
                format!("{SERVICE} leads to a portal that names no region"),
                "add sso_region",
            )
        })?;
    let url = format!(
        "{}{}",
        landing.origin().ascii_serialization(),
        landing.path().trim_end_matches('/')
    );
    Ok((Portal { region, ..portal.clone() }, url))
}

/// One redirect is read, and not followed.
async fn landing(resolver: &Resolver, portal: &Portal) -> Result<Url> {
    let invalid = |why| {
        Problem::invalid(format!("{SERVICE} {why}"), "check sso_start_url, or add sso_region")
    };
    let url = Url::parse(&portal.start_url).ok().filter(|url| url.scheme() == "https");
    let url = url.ok_or_else(|| invalid("is not an https URL"))?;
    let client = resolver.http.client(Transport::of(&resolver.context, &portal.oidc)).await?;
    let failed =
        |error: reqwest::Error| http::unreachable(SERVICE, &http::innermost(&error.without_url()));
    let mut reply = client.head(url.clone()).send().await.map_err(failed)?;
    if [405, 501].contains(&reply.status().as_u16()) {
        reply = client.get(url.clone()).send().await.map_err(failed)?;
    }
    http::check_outage(SERVICE, reply.status().as_u16(), "")?;
    let location = reply.headers().get("location").filter(|_| reply.status().is_redirection());
    let landing = location.and_then(|it| url.join(it.to_str().ok()?).ok());
    let is_portal = |it: &Url| it.scheme() == "https" && region::is_portal_url(it.as_str());
    landing.filter(is_portal).ok_or_else(|| invalid("does not redirect to an AWS portal"))
}

/// The start page has `<meta name="region" content="…">`, which AWS does not document.
fn region_in_page(page: &str) -> Option<&str> {
    let tag =
        page.split('<').find(|tag| tag.starts_with("meta") && tag.contains("name=\"region\""))?;
    tag.split_once("content=\"")?.1.split('"').next().filter(|it| region::check(it, None).is_ok())
}

/// `None` where only a person can tell.
pub async fn find_region(resolver: &Resolver, portal: &Portal) -> Option<String> {
    let mut url = Url::parse(&portal.start_url).ok()?;
    if !region::is_portal_url(&portal.start_url) {
        url = landing(resolver, portal).await.ok()?;
    }
    if let Some(region) = region::of_portal(url.as_str()) {
        return Some(region);
    }
    let client = resolver.http.client(Transport::of(&resolver.context, &portal.oidc)).await.ok()?;
    // Without the slash the page only redirects.
    url.set_path(&format!("{}/", url.path().trim_end_matches('/')));
    let (_, page) = http::send(SERVICE, client.get(url)).await.ok()?;
    region_in_page(&String::from_utf8_lossy(&page)).map(Into::into)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_is_found_in_a_page_and_only_if_it_is_one() {
        assert_eq!(
            region_in_page(r#"<p><meta content="eu-west-2" name="region"/>"#),
            Some("eu-west-2")
        );
        assert_eq!(region_in_page("<meta name=\"region\" content=\"x\n[default]\">"), None);
    }
}
