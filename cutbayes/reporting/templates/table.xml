<w:tbl xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main">
<w:tblPr><w:tblStyle w:val="TableGrid"/><w:tblW w:type="auto" w:w="0"/><w:tblLayout w:type="fixed"/></w:tblPr>
<w:tblGrid>{% for width in widths %}<w:gridCol w:w="{{ width }}"/>{% endfor %}</w:tblGrid>
{% for row in rows %}
{% set is_bold = loop.first or loop.index0 - 1 in table.bold %}
{% set stays_with_next = (is_bold or is_short) and not loop.last %}
{# Word repeats the header on each page, and keeps a row on one. #}
<w:tr><w:trPr>{% if loop.first %}<w:tblHeader/>{% else %}<w:cantSplit/>{% endif %}</w:trPr>
  {% for lines in row %}
  <w:tc>
    <w:tcPr><w:tcW w:type="dxa" w:w="{{ widths[loop.index0] }}"/></w:tcPr>
    <w:p>
      <w:pPr><w:pStyle w:val="Cell"/>{% if stays_with_next %}<w:keepNext/>{% endif %}{% if loop.index > table.text_columns %}<w:jc w:val="right"/>{% endif %}</w:pPr>
      <w:r>{% if is_bold %}<w:rPr><w:b/></w:rPr>{% endif %}{% for line in lines %}{% if not loop.first %}<w:br/>{% endif %}<w:t xml:space="preserve">{{ line }}</w:t>{% endfor %}</w:r>
    </w:p>
  </w:tc>
  {% endfor %}
</w:tr>
{% endfor %}
</w:tbl>
