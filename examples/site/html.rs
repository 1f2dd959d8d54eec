//! Making HTML. Nothing here touches a file.

use std::path::{Path, PathBuf};

use pulldown_cmark::{CowStr, Event, Options, Parser, Tag, TagEnd};

/// Gives the text of the first heading, and the HTML. Front matter is left out.
pub fn from_markdown(markdown: &str) -> (Option<String>, String) {
    let options = Options::ENABLE_TABLES
        | Options::ENABLE_FOOTNOTES
        | Options::ENABLE_STRIKETHROUGH
        | Options::ENABLE_YAML_STYLE_METADATA_BLOCKS;
    let mut events: Vec<_> = Parser::new_ext(markdown, options).collect();
    for event in &mut events {
        if let Event::Start(Tag::Link { dest_url, .. }) = event {
            point_to_html(dest_url);
        }
    }
    let heading = first_heading(&events);
    let mut html = String::new();
    pulldown_cmark::html::push_html(&mut html, events.into_iter());
    (heading, html)
}

/// Makes a link to another page's source a link to that page.
fn point_to_html(url: &mut CowStr) {
    let (path, fragment) = url.split_at(url.find(['#', '?']).unwrap_or(url.len()));
    let is_local = !path.contains(':') && !path.starts_with("//");
    if let Some(stem) = path.strip_suffix(".md").filter(|_| is_local) {
        *url = format!("{stem}.html{fragment}").into();
    }
}

fn first_heading(events: &[Event]) -> Option<String> {
    let from_start =
        events.iter().skip_while(|it| !matches!(it, Event::Start(Tag::Heading { .. })));
    let inside = from_start.take_while(|it| !matches!(it, Event::End(TagEnd::Heading(_))));
    let words = inside.map(|event| match event {
        Event::Text(text) | Event::Code(text) => text,
        Event::SoftBreak | Event::HardBreak => " ",
        _ => "",
    });
    Some(String::from_iter(words)).filter(|title| !title.is_empty())
}

/// A list of links, from each page's address and title.
pub fn list<'a>(pages: impl Iterator<Item = (PathBuf, &'a str)>) -> String {
    let item = |(address, title): (PathBuf, &str)| {
        format!("<li><a href=\"{}\">{}</a></li>\n", url_of(&address), escape(title))
    };
    format!("<ul>\n{}</ul>\n", String::from_iter(pages.map(item)))
}

/// Gives `None` if the template has no place for the content.
pub fn fill(template: &str, address: &Path, title: &str, content: &str) -> Option<String> {
    let root = "../".repeat(address.components().count() - 1);
    // The template is split first, so that a placeholder in a page's own text stays as it is.
    let fill = |part: &str| part.replace("{{root}}", &root).replace("{{title}}", &escape(title));
    let parts: Vec<_> = template.split("{{content}}").map(fill).collect();
    (parts.len() > 1).then(|| parts.join(content))
}

fn url_of(address: &Path) -> String {
    let encode = |&byte: &u8| match char::from(byte) {
        letter if letter.is_ascii_alphanumeric() || "-._~".contains(letter) => letter.to_string(),
        letter if std::path::is_separator(letter) => "/".to_owned(),
        _ => format!("%{byte:02X}"),
    };
    address.as_os_str().as_encoded_bytes().iter().map(encode).collect()
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
